"""What goes into a paper: the comparison as a LaTeX table, and the figures as PDF or SVG files."""
