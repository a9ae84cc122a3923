"""Two-stage stochastic programs: commit first, and dispatch in each scenario. See docs/stochastic.md."""
