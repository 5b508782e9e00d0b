"""Population balances by point ensemble Monte Carlo (Irizarry, 2011).

Particles are grouped by size and event rates are computed per group, while every particle keeps its
own volume and properties. This library needs neither Pyomo nor CasADi.
"""

from pyomo_acp.pemc import kernels
from pyomo_acp.pemc.mechanisms import Aggregation, Breakage, Growth, Mechanism, Nucleation
from pyomo_acp.pemc.results import Estimate, Replicates, Run
from pyomo_acp.pemc.runaway import RunawayError
from pyomo_acp.pemc.simulation import replicate, simulate
from pyomo_acp.pemc.starts import Population, distributed, empty, measured, monodisperse

__all__ = [
    "Aggregation",
    "Breakage",
    "Estimate",
    "Growth",
    "Mechanism",
    "Nucleation",
    "Population",
    "Replicates",
    "Run",
    "RunawayError",
    "distributed",
    "empty",
    "kernels",
    "measured",
    "monodisperse",
    "replicate",
    "simulate",
]
