"""Evaluate a problem and solve it locally: NLP solvers, integrators and a trust region."""
