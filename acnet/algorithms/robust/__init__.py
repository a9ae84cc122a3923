"""The algebra of robust optimization over budgeted sets. docs/robust.md describes the methods."""
