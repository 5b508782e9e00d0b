"""Optimisation under uncertainty: sampling, statistics, BONUS and sample averages."""
