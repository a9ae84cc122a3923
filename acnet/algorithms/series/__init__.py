"""Studies that solve a series of problems: a ranking, a front, windows in time, and trials of models."""
