"""Two-stage stochastic programs: commit, then dispatch in each scenario. See docs/how-to/stochastic.md."""
