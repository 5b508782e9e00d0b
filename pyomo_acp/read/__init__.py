"""Pyomo components to a Problem. What cannot be read is refused by name."""
