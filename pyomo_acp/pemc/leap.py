"""tau-PEMC: many events from one frozen table of propensities.

The table is built for a number of slots in each ensemble, somewhat more than it has particles. An event
is drawn as a channel and a slot for each reactant, and is dropped if a slot is vacant. So a leap follows
falling counts exactly, and rising counts until an ensemble outgrows its slots. That ends the leap.
"""

import math
from typing import Any

import numpy as np

from pyomo_acp.pemc.chance import GOLDEN_STEP, fraction, poisson, scramble
from pyomo_acp.pemc.events import fire, insert, remove, unsigned
from pyomo_acp.pemc.grid import allocate
from pyomo_acp.pemc.state import AGGREGATE, BREAK, NUCLEATE, Box, Rules, Scratch
from pyomo_acp.runtime.jit import helper, kernel, prefetch

BATCH = 256  # draws expected between looks at the clock
BATCH_ROOM = 4 * BATCH
GUIDE_ROOM = 8192
_BITS = 24  # for each ensemble in a packed channel
_MASK = (1 << _BITS) - 1
_NEGLIGIBLE_RATE = 1e-300  # dividing by less would overflow
_SPARE_DEVIATIONS = 1.5  # slots beyond an ensemble's count, in square roots of it
_SPARE_SLOTS = 2  # and this many more
_SPARE_CELLS = 3  # beyond the smallest and the largest particle


@helper
def _assign_slots(box: Box, scratch: Scratch, controlled: bool) -> tuple[int, int]:
    """Give each ensemble its slots for a leap. Returns the range of cells that have any."""
    cells = len(box.grid.sizes)
    lowest, highest = cells, 0
    for base in range(0, len(box.counts), cells):
        low, high = cells, -cells
        for cell in range(cells):
            if box.counts[base + cell]:
                low, high = min(low, cell - _SPARE_CELLS), cell + _SPARE_CELLS
        for cell in range(cells):
            ensemble = unsigned(base + cell)
            slots = box.counts[ensemble]
            if controlled and low <= cell <= high:
                trend = max(slots - scratch.earlier_counts[ensemble], 0)
                slots += trend + int(_SPARE_DEVIATIONS * math.sqrt(slots)) + _SPARE_SLOTS
            scratch.earlier_counts[ensemble] = box.counts[ensemble]
            scratch.slots[ensemble] = slots
            ceiling = slots if controlled else len(box.volumes)
            scratch.ceilings[ensemble] = min(ceiling, box.limits[ensemble])
        lowest, highest = min(lowest, max(low, 0)), max(highest, min(high + 1, cells))
    return min(lowest, highest), highest


@helper
def _pack(index: int, ensemble: int, partners: int) -> int:
    return (index << _BITS | ensemble) << _BITS | partners


@helper
def _unpack(channel: int) -> tuple[Any, Any, Any]:
    """A channel's mechanism and the ensembles of its reactants."""
    return unsigned(channel >> 2 * _BITS), unsigned(channel >> _BITS & _MASK), unsigned(channel & _MASK)


@helper
def _freeze(box: Box, rules: Rules, scratch: Scratch, low: int, high: int) -> tuple[int, float]:
    """List the channels with the running sum of their propensities. Returns their number and the total."""
    cells = len(box.grid.sizes)
    sums, channels, slots = scratch.channel_sums, scratch.channels, scratch.slots
    listed, total = 0, 0.0
    for index in range(len(rules.mechanisms)):
        mechanism = rules.mechanisms[index]
        if not mechanism.leaps:
            continue
        if mechanism.action == NUCLEATE:
            total += mechanism.scale * mechanism.birth_rate
            sums[listed], channels[listed] = total, _pack(index, 0, 0)
            listed += 1
            continue
        alike = mechanism.source == mechanism.partner
        for cell in range(low, high):
            ensemble = mechanism.source * cells + cell
            weight = mechanism.scale * slots[ensemble]
            if mechanism.action == BREAK:
                total += weight * rules.breakage[index, cell]
                sums[listed], channels[listed] = total, _pack(index, ensemble, 0)
                listed += 1
            elif weight:
                rates, base = rules.kernels_by_source[index, cell], mechanism.partner * cells
                if alike:  # the other pairs of cells are listed once, where the scale expects them twice
                    total += weight * slots[ensemble] * rates[cell]
                    sums[listed], channels[listed] = total, _pack(index, ensemble, ensemble)
                    listed += 1
                    weight *= 2
                for other in range(low, cell if alike else high):
                    total += weight * slots[unsigned(base + other)] * rates[unsigned(other)]
                    sums[unsigned(listed)] = total
                    channels[unsigned(listed)] = _pack(index, ensemble, base) + other
                    listed += 1
    return listed, total


@helper
def _index_channels(sums: np.ndarray, guide: np.ndarray) -> None:
    """For each of ``len(guide) - 1`` equal parts of the total, find the first channel that reaches it."""
    parts_per_rate = (len(guide) - 1) / sums[len(sums) - 1]
    for part in range(len(guide)):
        guide[part] = 0
    for channel in range(len(sums) - 1):
        guide[unsigned(min(int(sums[channel] * parts_per_rate) + 1, len(guide) - 1))] = channel + 1
    reached = guide[0]
    for part in range(len(guide)):
        reached = max(reached, guide[part])
        guide[part] = reached


@helper
def _draw_batch(box: Box, scratch: Scratch, sums: np.ndarray, guide: np.ndarray, picks: np.ndarray) -> None:
    """Draw channels and slots ahead of their use, so that the waits for memory overlap."""
    total, parts = sums[len(sums) - 1], len(guide) - 1
    word = box.stream[0]
    for draw in range(len(picks)):
        word += GOLDEN_STEP
        level = fraction(scramble(word))
        place = unsigned(guide[unsigned(int(level * parts))])
        place += unsigned(sums[place] <= level * total)  # the usual step, without a branch to mispredict
        while sums[place] <= level * total:
            place += unsigned(1)
        picks[draw].channel = scratch.channels[place]
    for draw in range(len(picks)):
        _, ensemble, partners = _unpack(picks[draw].channel)
        word += GOLDEN_STEP
        both = scramble(word)
        slot = np.int64(both >> np.uint64(32)) * scratch.slots[ensemble] >> 32
        other_slot = np.int64(both & np.uint64(0xFFFFFFFF)) * scratch.slots[partners] >> 32
        prefetch(box.volumes, box.first[ensemble] + slot)
        prefetch(box.volumes, box.first[partners] + other_slot)
        picks[draw].slot, picks[draw].other_slot = slot, other_slot
    box.stream[0] = word


@helper
def _is_vacant(box: Box, pick: Any, action: int) -> bool:
    _, ensemble, partners = _unpack(pick.channel)
    first = pick.slot >= box.counts[ensemble]
    second = pick.other_slot >= box.counts[partners] - (partners == ensemble)
    return (first & (action != NUCLEATE)) | (second & (action == AGGREGATE))


@helper
def _fire_batch(
    box: Box, rules: Rules, scratch: Scratch, picks: np.ndarray, begin: float, spacing: float
) -> tuple[int, int]:
    """Fire the drawn events. Returns how many fired, and the draw that ended the leap, or ``len(picks)``."""
    fired = 0
    for draw in range(len(picks)):
        pick = picks[draw]
        index, ensemble, partners = _unpack(pick.channel)
        if _is_vacant(box, pick, rules.mechanisms[index].action):
            continue
        made = fire(box, rules, index, ensemble, pick.slot, partners, pick.other_slot, begin + (draw + 1) * spacing)
        fired += 1
        ended = box.status[0].needs_upkeep != 0
        for entry in range(made):
            born = unsigned(box.born[entry])
            ended |= box.counts[born] > scratch.ceilings[born]
        if ended:
            return fired, draw
    return fired, len(picks)


@helper
def _merge_batch(box: Box, mechanism: Any, scratch: Scratch, picks: np.ndarray) -> tuple[int, int]:
    """``_fire_batch`` for one aggregation of bare volumes, a loop small enough to stay in registers."""
    status = box.status[0]
    base = mechanism.target * len(box.grid.sizes)
    allowed = status.particles - status.fewest
    fired, last = 0, len(picks)
    for draw in range(len(picks)):
        pick = picks[draw]
        if _is_vacant(box, pick, AGGREGATE):
            continue
        _, ensemble, partners = _unpack(pick.channel)
        volume = remove(box, ensemble, pick.slot) + remove(box, partners, pick.other_slot)
        born = unsigned(base + allocate(box.grid, volume, box.stream))
        insert(box, born, volume)
        fired += 1
        if box.counts[born] > scratch.ceilings[born] or fired == allowed:
            status.needs_upkeep = box.counts[born] > box.limits[born] or fired == allowed
            last = draw
            break
    status.particles -= fired
    mechanism.fired += fired
    return fired, last


@kernel
def leap(box: Box, rules: Rules, scratch: Scratch, until: float, events: float, controlled: bool) -> int:
    """Leap over about ``events`` draws, to ``until`` at most, and return how many fired.

    Unless ``controlled``, there are no spare slots and the leap goes on whatever the counts do.
    """
    status = box.status[0]
    low, high = _assign_slots(box, scratch, controlled)
    channels, total = _freeze(box, rules, scratch, low, high)
    if not total > _NEGLIGIBLE_RATE:
        status.time = until
        return 0
    sums = scratch.channel_sums[:channels]
    guide = scratch.guide[: min(4 * int(events), 8 * channels, len(scratch.guide))]
    _index_channels(sums, guide)
    first, last = _unpack(scratch.channels[0])[0], _unpack(scratch.channels[channels - 1])[0]
    only_merges = first == last and rules.mechanisms[first].action == AGGREGATE and len(box.carried) == 0
    fired = 0
    while events > 0 and status.time < until:
        begin = status.time
        expected = min(events, BATCH, (until - begin) * total)
        end = until if expected == (until - begin) * total else min(begin + expected / total, until)
        events -= expected
        picks = scratch.picks[: poisson(box.stream, expected)]
        _draw_batch(box, scratch, sums, guide, picks)
        spacing = (end - begin) / (len(picks) + 1)
        if only_merges:
            more, ended = _merge_batch(box, rules.mechanisms[first], scratch, picks)
        else:
            more, ended = _fire_batch(box, rules, scratch, picks, begin, spacing)
        fired += more
        if ended < len(picks):
            status.time = begin + (ended + 1) * spacing
            break
        status.time = end
    return fired
