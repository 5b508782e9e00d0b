"""LARES, the artificial chemical process (Irizarry 2004, 2011). Step numbers are those of docs/methods.md.

Every molecule is in one of four sets, which lie end to end in ``order``: the load L, the activation
reactor AR, the extraction unit E and the separation unit S. So a move is a swap and a shift of a boundary.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pyomo_acp.methods.chance import below, other_than, uniform
from pyomo_acp.methods.method import EVALUATE, Method, Space, Trial, precedes
from pyomo_acp.runtime.jit import helper, kernel
from pyomo_acp.runtime.options import option

_MOST_STATES = 10  # an integer with more values is coded in bits

_PHASE, _L_END, _AR_END, _E_END, _FIRST_SIZE, _EXTRACTIONS = range(6)
_FIRST, _ACTIVATE, _EXTRACT = range(3)
_BEST_VIOLATION, _BEST_OBJECTIVE, _REACTOR_VIOLATION, _REACTOR_OBJECTIVE = range(4)
_STALL_PER_MOLECULE, _LEAST_STALL = 60, 200  # trials without a gain before a restart


class State(NamedTuple):
    order: np.ndarray  # per molecule: its variable, and above bit 32 its place in the variable's code
    bits: np.ndarray  # per variable; 0 where one molecule holds the whole value
    codes: np.ndarray  # of the incumbent
    trial_codes: np.ndarray
    incumbent: np.ndarray  # kept exactly, since a polished point lies between the codes
    counters: np.ndarray
    scores: np.ndarray
    activation: float
    extraction: float
    residence: float
    least_load: float
    gray: bool
    from_first_size: bool
    accept_ties: bool
    strict: bool


@helper
def _toggle(state: State, trial: Trial, place: int, activate: bool) -> None:
    variable, bit = np.uint32(state.order[place]), state.order[place] >> 32
    if state.bits[variable]:
        state.trial_codes[variable] ^= 1 << bit
    elif activate:
        state.trial_codes[variable] = other_than(trial.random, trial.levels[variable], state.codes[variable])
    else:
        state.trial_codes[variable] = state.codes[variable]


@helper
def _move(state: State, trial: Trial, start: int, end: int, count: int, activate: bool) -> None:
    """Take ``count`` random molecules of a set to its end, where the next set begins."""
    for last in range(end - 1, end - 1 - count, -1):
        place = start + below(trial.random, last + 1 - start)
        state.order[place], state.order[last] = state.order[last], state.order[place]
        _toggle(state, trial, last, activate)


@helper
def _encode(state: State, trial: Trial, j: int) -> int:
    bits, levels, value = state.bits[j], trial.levels[j], trial.coordinates[j]
    if bits == 0:
        return int(value)
    number = int(np.ceil(value * (1 << bits) / levels) if levels else value * ((1 << bits) - 1) + 0.5)
    return number ^ (number >> 1) if state.gray else number


@helper
def _decode(state: State, trial: Trial, j: int) -> float:
    bits, levels, number = state.bits[j], trial.levels[j], state.trial_codes[j]
    if bits == 0:
        return float(number)
    if state.gray:
        for power in range(6):
            number ^= number >> (1 << power)
    return np.floor(number / (1 << bits) * levels) if levels else number / ((1 << bits) - 1)


@kernel
def ask(state: State, trial: Trial) -> int:
    counters, size = state.counters, len(state.order)
    if counters[_PHASE] == _FIRST:
        return EVALUATE
    activate = counters[_PHASE] == _ACTIVATE
    if activate:  # steps 1 and 2
        start, end = 0, size if counters[_L_END] < state.least_load else counters[_L_END]
        count = min(int(uniform(trial.random) * state.activation) + 1, end)
        counters[_L_END], counters[_AR_END], counters[_E_END] = end - count, end, end
        counters[_FIRST_SIZE], counters[_EXTRACTIONS] = count, 0
    else:  # step 4
        start, end = counters[_L_END], counters[_AR_END]
        reference = counters[_FIRST_SIZE] if state.from_first_size else end - start
        count = min(int(uniform(trial.random) * state.extraction * reference) + 1, end - start - 1)
        counters[_AR_END] = end - count
        counters[_EXTRACTIONS] += 1
    _move(state, trial, start, end, count, activate)
    for j in range(len(state.codes)):
        is_changed = state.trial_codes[j] != state.codes[j]
        trial.coordinates[j] = _decode(state, trial, j) if is_changed else state.incumbent[j]
    return EVALUATE


@kernel
def tell(state: State, trial: Trial, objective: float, violation: float, moved: bool) -> None:
    counters, scores = state.counters, state.scores
    is_first = counters[_PHASE] == _FIRST
    ties = state.accept_ties and violation == scores[_BEST_VIOLATION] and objective == scores[_BEST_OBJECTIVE]
    if is_first or ties or precedes(violation, objective, scores[_BEST_VIOLATION], scores[_BEST_OBJECTIVE]):
        scores[_BEST_VIOLATION], scores[_BEST_OBJECTIVE] = violation, objective
        for j in range(len(state.codes)):
            if moved or is_first:
                state.trial_codes[j] = _encode(state, trial, j)
            state.codes[j], state.incumbent[j] = state.trial_codes[j], trial.coordinates[j]
        counters[_PHASE] = _ACTIVATE
        return
    did_harm = precedes(scores[_REACTOR_VIOLATION], scores[_REACTOR_OBJECTIVE], violation, objective)
    did_good = precedes(violation, objective, scores[_REACTOR_VIOLATION], scores[_REACTOR_OBJECTIVE])
    if counters[_PHASE] == _EXTRACT and (did_harm or (state.strict and not did_good)):  # E goes back to AR
        for place in range(counters[_AR_END], counters[_E_END]):
            _toggle(state, trial, place, True)
        counters[_AR_END] = counters[_E_END]
    else:  # E goes to S
        scores[_REACTOR_VIOLATION], scores[_REACTOR_OBJECTIVE] = violation, objective
        counters[_E_END] = counters[_AR_END]
    counters[_PHASE] = _EXTRACT
    is_spent = counters[_EXTRACTIONS] >= state.residence * counters[_FIRST_SIZE]
    if is_spent or counters[_AR_END] - counters[_L_END] <= 1:  # step 5
        for place in range(counters[_L_END], counters[_AR_END]):
            _toggle(state, trial, place, False)
        counters[_PHASE] = _ACTIVATE


@dataclass(frozen=True)
class Lares(Method):
    name = "lares"
    ask = staticmethod(ask)
    tell = staticmethod(tell)
    for_polished_trials: ClassVar[Mapping[str, Any]] = {
        "activation": 0.3,
        "extraction": 0.9,
        "residence": 0.3,
        "load_threshold": 0.5,
        "bits": 3,
        "strict_extraction": False,
    }

    activation: float = option(0.25, "c0: the largest share of the molecules changed at once", most=1, above=0)
    extraction: float = option(0.35, "ci: the largest share of the changes taken back at once", most=1, above=0)
    residence: float = option(1.0, "RRT: extractions per changed molecule before a cycle is given up", 0, 1000)
    load_threshold: float = option(0.1, "LT / V: the load is refilled below this share", most=1, above=0)
    bits: int = option(20, "molecules per real variable", 1, 50)
    gray_code: bool = option(True, "read the bits as a Gray code; the paper uses plain binary")
    extraction_basis: str = option(
        "current", "the reactor size that `extraction` multiplies", choices=("current", "initial")
    )
    accept_ties: bool = option(False, "move to a trial that equals the incumbent")
    strict_extraction: bool = option(True, "put extracted molecules back unless the trial is better without them")

    def _bits(self, space: Space) -> np.ndarray:
        needed = np.ceil(np.log2(np.maximum(space.levels, 1))).astype(np.int64)
        is_single = (space.levels <= _MOST_STATES) | (space.series < 0)
        return np.where(space.levels == 0, self.bits, np.where(is_single, 0, needed))

    def start(self, space: Space, trial: Trial, generator: np.random.Generator) -> State:
        bits = self._bits(space)
        molecules = np.maximum(bits, 1)
        size = int(molecules.sum())
        places = np.arange(size) - np.repeat(np.cumsum(molecules) - molecules, molecules)
        return State(
            order=np.repeat(np.arange(len(space)), molecules) + (places << 32),
            bits=bits,
            codes=np.zeros(len(space), dtype=np.int64),
            trial_codes=np.zeros(len(space), dtype=np.int64),
            incumbent=np.zeros(len(space)),
            counters=np.array([_FIRST, size, size, size, 0, 0], dtype=np.int64),
            scores=np.full(4, math.inf),
            activation=max(self.activation * size, 2.0),  # or only single changes would ever be tried
            extraction=self.extraction,
            residence=self.residence,
            least_load=self.load_threshold * size,
            gray=self.gray_code,
            from_first_size=self.extraction_basis == "initial",
            accept_ties=self.accept_ties,
            strict=self.strict_extraction,
        )

    def stall(self, space: Space) -> int:
        return max(_LEAST_STALL, _STALL_PER_MOLECULE * int(np.maximum(self._bits(space), 1).sum()))

    def work_per_trial(self, space: Space, n_rows: int) -> float:
        return 40.0 + 8.0 * len(space)
