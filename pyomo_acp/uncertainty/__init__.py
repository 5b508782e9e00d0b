"""Sampling, statistics, and estimates from stored model runs."""
