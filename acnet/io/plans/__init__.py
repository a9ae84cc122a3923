"""Plans from any tool, for `check`."""
