"""The searches over the switches of an unbalanced grid. Each topology is then a problem of its own."""
