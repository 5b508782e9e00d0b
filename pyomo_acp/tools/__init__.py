"""Tools around the solvers: the comparison and the command line."""
