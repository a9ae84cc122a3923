"""Searches for an unbalanced grid. See docs/methods/unbalanced.md."""
