"""The algebra of robust optimization over budgeted sets. docs/methods/uncertainty.md has the methods."""
