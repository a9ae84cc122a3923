"""Hosting capacity. docs/how-to/hosting.md defines it, and says why its bounds hold."""
