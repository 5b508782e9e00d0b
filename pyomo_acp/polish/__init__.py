"""Local refinement of the continuous variables."""
