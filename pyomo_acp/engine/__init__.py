"""Run a preset's heuristics on a problem: the schedule, the chains and the stop rule."""
