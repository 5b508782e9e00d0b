"""Independent uniform points: the baseline that shows what a method adds."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_acp.methods.chance import uniform
from pyomo_acp.methods.method import EVALUATE, Method, Space, Trial
from pyomo_acp.runtime.jit import kernel


class State(NamedTuple):
    told: np.ndarray


@kernel
def ask(state: State, trial: Trial) -> int:
    for j in range(len(trial.levels) if state.told[0] else 0):
        value = uniform(trial.random)
        trial.coordinates[j] = np.floor(value * trial.levels[j]) if trial.levels[j] else value
    return EVALUATE


@kernel
def tell(state: State, trial: Trial, objective: float, violation: float, moved: bool) -> None:
    state.told[0] += 1


@dataclass(frozen=True)
class Blind(Method):
    name = "uniform"
    ask = staticmethod(ask)
    tell = staticmethod(tell)

    def start(self, space: Space, trial: Trial, generator: np.random.Generator) -> State:
        return State(np.zeros(1, dtype=np.int64))

    def stall(self, space: Space) -> int:
        return 10_000

    def work_per_trial(self, space: Space, n_rows: int) -> float:
        return 20.0 + 10.0 * len(space)
