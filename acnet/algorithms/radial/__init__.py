"""Radial grids with devices, periods and switching. docs/radial-method.md gives the method and its proofs."""
