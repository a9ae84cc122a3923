"""The searches that find plans and bounds."""
