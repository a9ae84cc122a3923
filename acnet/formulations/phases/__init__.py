"""The semidefinite relaxation of an unbalanced grid. docs/methods/unbalanced.md describes it."""
