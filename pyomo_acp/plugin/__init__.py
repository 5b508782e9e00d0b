"""The SolverFactory classes: options in, a verified answer and Pyomo results out."""
