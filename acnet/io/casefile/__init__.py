"""case.yaml, the built-in cases, and changes to a case. See docs/case-format.md."""
