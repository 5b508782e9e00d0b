"""The usual aggregation kernels, as functions of two particle volumes.

Each has the form of its law only: the physical constants go into ``coefficient``.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_acp.pemc import checks

__all__ = ["additive", "brownian", "constant", "gravitational", "product", "shear"]

_Kernel = Callable[[Any, Any], Any]


def _scaled(coefficient: float, form: _Kernel) -> _Kernel:
    factor = checks.number(coefficient, "coefficient")
    return lambda u, v: factor * form(u, v)


def constant(coefficient: float = 1.0) -> _Kernel:
    """``coefficient``, which gives dN/dt = -coefficient N^2 / 2."""
    return _scaled(coefficient, lambda u, v: np.ones_like(u + v))


def additive(coefficient: float = 1.0) -> _Kernel:
    """``coefficient (u + v)``, Golovin's kernel."""
    return _scaled(coefficient, lambda u, v: u + v)


def product(coefficient: float = 1.0) -> _Kernel:
    """``coefficient u v``, which gels at t = 1 / (coefficient m_2)."""
    return _scaled(coefficient, lambda u, v: u * v)


def brownian(coefficient: float = 1.0) -> _Kernel:
    """``coefficient (u^(1/3) + v^(1/3)) (u^(-1/3) + v^(-1/3))``, diffusion in the continuum regime."""
    return _scaled(coefficient, lambda u, v: (np.cbrt(u) + np.cbrt(v)) * (1 / np.cbrt(u) + 1 / np.cbrt(v)))


def shear(coefficient: float = 1.0) -> _Kernel:
    """``coefficient (u^(1/3) + v^(1/3))^3``, laminar or turbulent shear."""
    return _scaled(coefficient, lambda u, v: (np.cbrt(u) + np.cbrt(v)) ** 3)


def gravitational(coefficient: float = 1.0) -> _Kernel:
    """``coefficient (u^(1/3) + v^(1/3))^2 |u^(2/3) - v^(2/3)|``, differential settling."""
    return _scaled(coefficient, lambda u, v: (np.cbrt(u) + np.cbrt(v)) ** 2 * np.abs(np.cbrt(u) ** 2 - np.cbrt(v) ** 2))
