"""case.yaml, the built-in cases, and changes to a case. See docs/reference/case-format.md."""
