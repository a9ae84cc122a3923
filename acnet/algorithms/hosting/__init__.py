"""Hosting capacity. docs/methods/planning.md defines it, and says why its bounds hold."""
