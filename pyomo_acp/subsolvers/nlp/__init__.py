"""Local solvers for algebraic problems: our interior-point method, and Ipopt."""
