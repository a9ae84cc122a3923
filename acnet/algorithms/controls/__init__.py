"""The search under local rules, by way of cases that have none. See docs/methods/local-control.md."""
