"""Hosting capacity. docs/hosting.md defines it, and says why its bounds hold."""
