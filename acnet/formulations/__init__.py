"""Models derived from the exact one, each by replacing some of its relations."""
