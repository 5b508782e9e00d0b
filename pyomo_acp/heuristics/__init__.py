"""The primal heuristics, one in each file, and what they share."""
