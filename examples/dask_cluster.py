"""Share a slow simulator among the workers of a Dask cluster. It needs the extra ``dask``."""

import math
import time

import pyomo.environ as pyo
from distributed import Client, LocalCluster

import pyomo_acp


def reactor(temperature: float, hours: float) -> dict[str, float]:
    """Stands for a simulator of A -> B -> C."""
    time.sleep(0.02)
    first, second = math.exp(12 - 4000 / temperature), math.exp(20 - 7500 / temperature)
    b = first / (first - second) * (math.exp(-second * hours) - math.exp(-first * hours))
    return {"yield": b, "impurity": 1 - math.exp(-first * hours) - b}


m = pyo.ConcreteModel()
m.temperature, m.hours = pyo.Var(bounds=(300, 380)), pyo.Var(bounds=(0.1, 8))
m.reactor = pyomo_acp.BlackBox(reactor, inputs=[m.temperature, m.hours], outputs=["yield", "impurity"])
m.pure = pyo.Constraint(expr=m.reactor["impurity"] <= 0.05)
m.profit = pyo.Objective(expr=100 * m.reactor["yield"] - 2 * m.hours, sense=pyo.maximize)

if __name__ == "__main__":  # Dask's own workers import this file
    # For a real cluster, give Client the address of its scheduler. Add "checkpoint" to the options of a long run.
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        pyo.SolverFactory("acp").solve(m, options={"seed": 1, "max_evals": 100, "workers": client})
    print(f"{m.temperature.value:.0f} K for {m.hours.value:.1f} h, profit {pyo.value(m.profit):.1f}")
