"""The front end for Pyomo's ``SolverFactory``: its solver class, its statuses and its results object."""
