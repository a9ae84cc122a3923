"""Least-loss radial switching under exact AC flow, for grids with nothing else to decide.

docs/methods/feeder.md gives the method, and why each bound is valid.
"""
