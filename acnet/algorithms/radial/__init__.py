"""Radial grids with devices, periods and switching. docs/methods/radial.md has the method and its proofs."""
