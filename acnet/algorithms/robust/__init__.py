"""The algebra of robust optimization over budgeted sets. docs/how-to/robust.md describes the methods."""
