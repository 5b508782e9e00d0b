"""Optimise the crystalliser of models/, and plot its size distribution before and after.

Run `python -m examples.crystal_sizes` from the checkout, with the `plot` extra. It writes crystal_sizes.png.
"""

import numpy as np
import pyomo.environ as pyo
from matplotlib.figure import Figure

import pyomo_acp
from models import crystalliser

m = crystalliser.build()
conditions = (m.supersaturation, m.stirring, m.duration)
settings = {"before": [variable.value for variable in conditions]}
results = pyo.SolverFactory("acp").solve(m, options={"seed": 1, "max_evals": 200})
settings["after"] = [variable.value for variable in conditions]

report = pyomo_acp.report(results)
print(f"{results.solver.termination_condition}: cost {report.objective:.1f} after {report.evaluations} simulations")
for name, row in (("d43", m.large), ("cv", m.even), ("fines", m.dust_free)):
    print(f"{name:>5} = {pyo.value(m.product[name]):.4f} +- {report.standard_errors[row.name]:.4f}")

figure = Figure(figsize=(7, 4), layout="constrained")
axes, edges = figure.subplots(), np.linspace(0, 1, 51)
for label, (supersaturation, stirring, duration) in settings.items():
    run = crystalliser.crystallise(supersaturation, stirring, duration, seed=0, particles=20_000)
    volumes = run.distribution(edges, by="volume", diameters=True)[-1]
    legend = f"{label}: supersaturation {supersaturation:.2f}, stirring {stirring:.2f}, {duration:.0f} min"
    axes.stairs(100 * volumes / volumes.sum(), edges, fill=True, alpha=0.55, label=legend)
axes.axvline(crystalliser.FINE, color="grey", linestyle=":", label="fines")
axes.axvline(crystalliser.LEAST_D43, color="black", linestyle="--", label="least d43")
axes.set(xlabel="Diameter (mm)", ylabel="Share of the volume (%)", xlim=(0, 1))
figure.legend(loc="outside upper center", ncols=2, frameon=False)
figure.savefig("crystal_sizes.png", dpi=150)
