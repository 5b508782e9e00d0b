"""Hybrid PEMC: frequent events by leaps, rare ones singly. tau-PEMC is the case in which all are fast."""

import math

import numpy as np

from pyomo_acp.pemc.chance import exponential
from pyomo_acp.pemc.exact import refresh, step
from pyomo_acp.pemc.leap import BATCH, leap
from pyomo_acp.pemc.state import FAST, NO_KIND, SLOW, UNDECIDED, Box, Rules, Scratch
from pyomo_acp.runtime.jit import helper, kernel

_LEAP_SHARE = 1 / 12  # of the reactants, drawn in one leap at most
_FAST_FIRINGS = 3  # expected in a leap
_FAST_PARTICLES = 1000  # of each kind consumed


@helper
def _count_kind(box: Box, kind: int) -> int:
    cells = len(box.grid.sizes)
    count = 0
    for ensemble in range(kind * cells, (kind + 1) * cells):
        count += box.counts[ensemble]
    return count


@helper
def _reactants(box: Box, rules: Rules, index: int) -> float:
    """The number of particles of the rarest kind that a mechanism consumes."""
    fewest = math.inf
    for kind in (rules.mechanisms[index].source, rules.mechanisms[index].partner):
        if kind != NO_KIND:
            fewest = min(fewest, _count_kind(box, kind))
    return fewest


@helper
def _stop_leaping(rules: Rules) -> None:
    for index in range(len(rules.mechanisms)):
        rules.mechanisms[index].leaps = 0


@helper
def _classify(box: Box, rules: Rules, scratch: Scratch, events: float) -> tuple[bool, float]:
    """Mark the fast mechanisms. Returns whether to leap, and the propensity of the slow ones."""
    _stop_leaping(rules)
    all_fast = True
    insisted = False
    for index in range(len(rules.mechanisms)):
        speed = rules.mechanisms[index].speed
        alone = speed == UNDECIDED and len(rules.mechanisms) == 1
        all_fast &= speed == FAST or (alone and _reactants(box, rules, index) >= _FAST_PARTICLES)
        insisted |= speed == FAST
    total = 0.0 if all_fast else refresh(box, rules, scratch)
    any_fast, slow = False, 0.0
    for index in range(len(rules.mechanisms)):
        mechanism = rules.mechanisms[index]
        frequent = mechanism.speed != SLOW and mechanism.propensity * events >= _FAST_FIRINGS * total
        if all_fast or mechanism.speed == FAST or (frequent and _reactants(box, rules, index) >= _FAST_PARTICLES):
            mechanism.leaps = 1
            any_fast = True
        else:
            slow += mechanism.propensity
    # Each slow event ends a leap, and a leap costs about as much as one single event for each cell.
    return any_fast and (insisted or slow * len(box.grid.sizes) <= total), slow


@kernel
def advance(box: Box, rules: Rules, scratch: Scratch, until: float, effort: int, f: float) -> None:
    """Go on to ``until``, or for about ``effort`` events. With ``f`` = 0, leaps control their error."""
    status = box.status[0]
    cells = len(box.grid.sizes)
    while effort > 0 and status.time < until and not status.needs_upkeep:
        events = f if f else max(float(BATCH), _LEAP_SHARE * status.particles)
        worthwhile, slow = _classify(box, rules, scratch, events)
        singles = 0 if worthwhile else 4 * cells
        due = math.inf
        if worthwhile:
            begin = status.time
            if slow > 0:
                due = begin - min(status.residual, 0.0) / slow
            fired = leap(box, rules, scratch, min(due, until), events, f == 0)
            effort -= fired + cells
            # The trapezoidal rule, with what it differs by carried over to the next slow event.
            status.residual += (slow + refresh(box, rules, scratch)) / 2 * (status.time - begin)
            if status.needs_upkeep:
                return
            if status.time == due:
                status.residual -= exponential(box.stream)
                # As plain literals, these two would each compile ``step`` once more.
                step(box, rules, scratch, until, np.int64(1), np.bool_(False))
            elif fired < (1 if f else cells // 3):
                singles = 2 * cells  # the table did not pay, or only vacant slots are left to draw
        if singles and status.time < until:
            _stop_leaping(rules)
            step(box, rules, scratch, until, singles, np.bool_(True))
            effort -= singles
