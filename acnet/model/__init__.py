"""The exact model in Pyomo: linear constraints, and a list of relations that hold all the rest."""
