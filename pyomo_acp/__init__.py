"""Global, derivative-free and stochastic optimisation for process engineers, inside Pyomo."""

from pyomo_acp.version import VERSION as __version__

__all__ = ["__version__"]
