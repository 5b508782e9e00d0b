"""Wet granulation in two stages: binder drops wet a powder, then the wet mass is milled.

The second stage starts from the particles that the first one left. Units are mm and minutes.
"""

import numpy as np
from scipy import stats

from pyomo_acp import pemc

powder = pemc.distributed(stats.lognorm(0.3, scale=0.1), 500.0, diameters=True, kind="granule")
drop = 0.002  # its volume
granulation: list[pemc.Mechanism] = [
    pemc.Nucleation(rate=5.0, volume=drop, kind="drop", properties={"binder": drop}),
    pemc.Aggregation(pemc.kernels.shear(2.0), between=("granule", "drop"), name="wetting"),
    pemc.Aggregation(pemc.kernels.brownian(2e-3), between=("granule", "granule"), name="coalescence"),
]
wet = pemc.replicate(powder, granulation, [0, 1, 2, 5], runs=8, method="hybrid", seed=1)

d43 = wet.estimate(lambda run: run.d43(kind="granule"))
binder = wet.estimate(lambda run: run.total("binder", kind="granule") / run.moment(1, kind="granule"))
print("minutes   d43 (mm)           binder")
for row in zip(wet.runs[0].times, d43.mean, d43.error, binder.mean, strict=True):
    print("{:7.0f}   {:.4f} +- {:.4f}   {:.1%}".format(*row))

first = wet.runs[0]
granules = pemc.measured(
    first.volumes(kind="granule"),
    first.moment(0, kind="granule")[-1],
    properties={"binder": first.amounts("binder", kind="granule")},
)
milled = pemc.simulate(granules, pemc.Breakage(lambda v: 2000 * v**2), [0, 3], method="tau", seed=1)
before, after = milled.quantile([0.1, 0.5, 0.9], by="volume", diameters=True)
print("d10, d50, d90 (mm) before milling:", np.round(before, 3), "after:", np.round(after, 3))
