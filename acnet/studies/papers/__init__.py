"""One recipe for each built-in case's paper. `reproduce` finds it by the case's name."""
