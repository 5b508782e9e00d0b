"""The one driver loop: budget, restarts, polish, pool and history."""
