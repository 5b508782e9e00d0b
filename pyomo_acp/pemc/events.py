"""Carry out one event. The three methods differ only in how they choose events."""

from typing import Any

import numpy as np

from pyomo_acp.pemc.grid import allocate
from pyomo_acp.pemc.growth import catch_up, grown
from pyomo_acp.pemc.state import AGGREGATE, BREAK, Box, Rules
from pyomo_acp.runtime.jit import helper

unsigned = np.uint64  # as an index, it spares the test for a negative one


@helper
def choose_ensemble(box: Box, rules: Rules, kind: int, volume: float, time: float) -> Any:
    """Pick the ensemble that a particle of this kind and volume joins."""
    if len(rules.growth):
        if volume < box.grid.sizes[1]:
            volume = 0.0  # it cannot grow until the grid reaches down to it
        # Its rates stay fixed until the growth step ends, so take them from half way there.
        volume = grown(box.grid, rules.growth[kind], volume, (box.status[0].horizon - time) / 2)
    return kind * len(box.grid.sizes) + allocate(box.grid, volume, box.stream)


@helper
def remove(box: Box, ensemble: Any, slot: int) -> float:
    """Take out a particle's volume. The ensemble's last volume fills the gap."""
    box.counts[ensemble] -= 1
    row = unsigned(box.first[ensemble] + slot)
    volume = box.volumes[row]
    box.volumes[row] = box.volumes[unsigned(box.first[ensemble] + box.counts[ensemble])]
    return volume


@helper
def insert(box: Box, ensemble: Any, volume: float) -> Any:
    """Add a particle's volume, and return its row."""
    row = unsigned(box.first[ensemble] + box.counts[ensemble])
    box.volumes[row] = volume
    box.counts[ensemble] += 1
    return row


@helper
def _take(box: Box, rules: Rules, kind: int, ensemble: Any, slot: int, time: float) -> float:
    """Remove a particle, add its properties to those carried, and return its volume."""
    volume = remove(box, ensemble, slot)
    if len(box.carried):
        row = unsigned(box.first[ensemble] + slot)
        last = unsigned(box.first[ensemble] + box.counts[ensemble])
        if len(rules.growth):
            volume = catch_up(box.grid, rules.growth[kind], rules.contents[kind], volume, box.extras[row], time)
        for column in range(len(box.carried)):
            box.carried[column] += box.extras[row, column]
            box.extras[row, column] = box.extras[last, column]
    return volume


@helper
def _put(box: Box, rules: Rules, kind: int, volume: float, share: float, time: float) -> Any:
    """Add a particle with a ``share`` of the properties carried, and return its ensemble."""
    ensemble = unsigned(choose_ensemble(box, rules, kind, volume, time))
    row = insert(box, ensemble, volume)
    if len(box.carried):
        for column in range(len(box.carried)):
            box.extras[row, column] = share * box.carried[column]
        if len(rules.growth):
            box.extras[row, len(box.carried) - 1] = time
    if box.counts[ensemble] > box.limits[ensemble]:
        box.status[0].needs_upkeep = 1
    return ensemble


@helper
def fire(
    box: Box, rules: Rules, index: Any, ensemble: Any, slot: int, partners: Any, other_slot: int, time: float
) -> int:
    """Fire a mechanism on the given particles, and return how many entries of ``box.born`` it made.

    ``other_slot`` is the partner's place once the first particle has left.
    """
    mechanism = rules.mechanisms[index]
    status = box.status[0]
    mechanism.fired += 1
    for column in range(len(box.carried)):
        box.carried[column] = 0.0
    made = 1
    if mechanism.action == AGGREGATE:
        volume = _take(box, rules, mechanism.source, ensemble, slot, time)
        volume += _take(box, rules, mechanism.partner, partners, other_slot, time)
        box.born[0] = _put(box, rules, mechanism.target, volume, 1.0, time)
        status.particles -= 1
    elif mechanism.action == BREAK:
        volume = _take(box, rules, mechanism.source, ensemble, slot, time)
        mechanism.fractions_left -= 1
        if mechanism.fractions_left == 0:
            status.needs_upkeep = 1
        made = 0
        for share in rules.fractions[index, mechanism.fractions_left]:
            if share > 0:
                box.born[made] = _put(box, rules, mechanism.target, share * volume, share, time)
                made += 1
        status.particles += made - 1
    else:
        for column in range(rules.nuclei.shape[1]):
            box.carried[column] = rules.nuclei[index, column]
        box.born[0] = _put(box, rules, mechanism.target, mechanism.nucleus, 1.0, time)
        status.particles += 1
    if status.particles <= status.fewest or status.particles >= status.most:
        status.needs_upkeep = 1
    return made
