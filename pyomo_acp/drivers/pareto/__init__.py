"""Pareto fronts: scalarised solves that share one archive, their starts and their black-box calls."""
