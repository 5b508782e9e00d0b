"""Square systems of equations: their blocks, and Newton's method and continuation on one."""
