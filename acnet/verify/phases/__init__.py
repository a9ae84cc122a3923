"""The check's power flow of an unbalanced grid, node by node."""
