"""Integrators for differential-algebraic systems."""
