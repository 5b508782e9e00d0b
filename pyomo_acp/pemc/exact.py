"""PEMC: one event at a time, each at a cost in proportion to the length of the grid.

These functions act on the mechanisms that are not leaping: all of them in the exact method, and the
slow ones in the hybrid.
"""

from typing import Any

import numpy as np

from pyomo_acp.pemc.chance import below, exponential, uniform
from pyomo_acp.pemc.events import fire, unsigned
from pyomo_acp.pemc.grid import BLOCK
from pyomo_acp.pemc.state import AGGREGATE, BREAK, NUCLEATE, Box, Rules, Scratch
from pyomo_acp.runtime.jit import helper, kernel


@helper
def _add_row(total: np.ndarray, factor: float, row: np.ndarray) -> None:
    for cell in range(len(total)):
        total[cell] += factor * row[cell]


@helper
def _block_sum(counts: np.ndarray, weights: np.ndarray, block: int) -> float:
    total = 0.0
    for within in range(BLOCK):
        cell = unsigned(block * BLOCK + within)
        total += counts[cell] * weights[cell]
    return total


@helper
def _cell_in_block(counts: np.ndarray, weights: np.ndarray, block: int, target: float) -> int:
    """The cell at which the running sum passes ``target``, or -1 if rounding has left none."""
    for cell in range(block * BLOCK, (block + 1) * BLOCK):
        target -= counts[unsigned(cell)] * weights[unsigned(cell)]
        if target < 0:
            return cell
    return -1


@helper
def _sum_propensities(box: Box, rules: Rules, scratch: Scratch) -> float:
    total = 0.0
    for index in range(len(rules.mechanisms)):
        mechanism = rules.mechanisms[index]
        if mechanism.leaps:
            continue
        unscaled = mechanism.birth_rate
        if mechanism.action != NUCLEATE:
            counts = box.counts_by_kind[mechanism.source]
            for block in range(scratch.block_sums.shape[1]):
                part = _block_sum(counts, scratch.weights[index], block)
                scratch.block_sums[index, block] = part
                unscaled += part
        mechanism.propensity = mechanism.scale * max(unscaled, 0.0)
        total += mechanism.propensity
    return total


@kernel
def refresh(box: Box, rules: Rules, scratch: Scratch) -> float:
    """Compute the weights and propensities afresh, and return the total propensity."""
    for index in range(len(rules.mechanisms)):
        mechanism = rules.mechanisms[index]
        if mechanism.leaps:
            continue
        weights = scratch.weights[index]
        for cell in range(len(weights)):
            weights[cell] = rules.breakage[index, cell]
        if mechanism.action == AGGREGATE:
            counts = box.counts_by_kind[mechanism.partner]
            for cell in range(len(weights)):
                rates = rules.kernels[index, cell]
                before = weights[cell]
                if counts[cell]:
                    _add_row(weights, float(counts[cell]), rates)
                if mechanism.source == mechanism.partner:  # a particle does not merge with itself
                    weights[cell] = before + (counts[cell] - 1) * rates[cell]
    return _sum_propensities(box, rules, scratch)


@helper
def _count_changed(rules: Rules, scratch: Scratch, kind: int, cell: int, change: float) -> None:
    for index in range(len(rules.kernels)):
        if rules.mechanisms[index].partner == kind:
            _add_row(scratch.weights[index], change, rules.kernels[index, cell])


@helper
def _pick_mechanism(rules: Rules, target: float) -> int:
    chosen = 0
    for index in range(len(rules.mechanisms)):
        mechanism = rules.mechanisms[index]
        if not mechanism.leaps and mechanism.propensity > 0 and target >= 0:
            chosen = index
            target -= mechanism.propensity
    return chosen


@helper
def _pick_source(box: Box, rules: Rules, scratch: Scratch, index: int) -> int:
    mechanism = rules.mechanisms[index]
    target = uniform(box.stream) * mechanism.propensity / mechanism.scale
    for block in range(scratch.block_sums.shape[1]):
        if target < scratch.block_sums[index, block]:
            return _cell_in_block(box.counts_by_kind[mechanism.source], scratch.weights[index], block, target)
        target -= scratch.block_sums[index, block]
    return -1


@helper
def _pick_partner(box: Box, rules: Rules, scratch: Scratch, index: int, cell: int) -> tuple[int, int]:
    """The cell and the slot of a partner for a particle in ``cell``."""
    mechanism = rules.mechanisms[index]
    counts = box.counts_by_kind[mechanism.partner]
    rates = rules.kernels_by_source[index, cell]
    itself = int(mechanism.source == mechanism.partner)
    counts[cell] -= itself
    target = uniform(box.stream) * scratch.weights[index, cell]
    other = -1
    for block in range(scratch.block_sums.shape[1]):
        part = _block_sum(counts, rates, block)
        if target < part:
            other = _cell_in_block(counts, rates, block, target)
            break
        target -= part
    slot = below(box.stream, counts[other])
    counts[cell] += itself
    return other, slot


@helper
def _fire_one(box: Box, rules: Rules, scratch: Scratch, total: float) -> bool:
    """Choose and fire one event. False if there is none, as when only rounding made one seem possible."""
    index = _pick_mechanism(rules, uniform(box.stream) * total)
    mechanism = rules.mechanisms[index]
    cell = slot = other = other_slot = 0
    if mechanism.action != NUCLEATE:
        cell = _pick_source(box, rules, scratch, index)
        if cell < 0:
            return False
        slot = below(box.stream, box.counts_by_kind[mechanism.source][cell])
    if mechanism.action == AGGREGATE:
        other, other_slot = _pick_partner(box, rules, scratch, index, cell)
        if other < 0:
            return False
        _count_changed(rules, scratch, mechanism.partner, other, -1.0)
    if mechanism.action == AGGREGATE or mechanism.action == BREAK:
        _count_changed(rules, scratch, mechanism.source, cell, -1.0)
    cells = len(box.grid.sizes)
    ensemble, partners = (unsigned(mechanism.source * cells + cell), unsigned(mechanism.partner * cells + other))
    for made in range(fire(box, rules, unsigned(index), ensemble, slot, partners, other_slot, box.status[0].time)):
        new_cell = box.born[made] - mechanism.target * cells
        _count_changed(rules, scratch, mechanism.target, new_cell, 1.0)
    return True


@kernel
def step(box: Box, rules: Rules, scratch: Scratch, until: float, events: Any, wait: Any) -> None:
    """Fire up to ``events`` events before ``until``. Unless they ``wait``, they take no time."""
    status = box.status[0]
    total = refresh(box, rules, scratch)
    for _ in range(events):
        if wait:
            status.time = min(status.time + exponential(box.stream) / total, until) if total > 0 else until
            if status.time == until:
                return
        if not total > 0:
            return
        if not _fire_one(box, rules, scratch, total) or status.needs_upkeep:
            return
        total = _sum_propensities(box, rules, scratch)
