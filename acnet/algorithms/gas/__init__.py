"""The bound of a gas network in which pressure binds. docs/methods/gas.md describes it."""
