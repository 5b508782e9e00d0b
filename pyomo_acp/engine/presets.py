"""The solver names as presets: which heuristics run, with what weights, and with which search methods."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from pyomo_acp.heuristics.assignments import Assignments
from pyomo_acp.heuristics.basin_hopping import BasinHopping
from pyomo_acp.heuristics.branch_and_bound import BranchAndBound
from pyomo_acp.heuristics.cover_hopping import CoverHopping
from pyomo_acp.heuristics.decomposition import Decomposition
from pyomo_acp.heuristics.evolution import Evolution
from pyomo_acp.heuristics.heuristic import Heuristic
from pyomo_acp.heuristics.lns import Lns
from pyomo_acp.heuristics.local_branching import LocalBranching
from pyomo_acp.heuristics.multistart import Multistart
from pyomo_acp.heuristics.mutation import Mutation
from pyomo_acp.heuristics.obbt import Obbt
from pyomo_acp.heuristics.one_opt import OneOpt
from pyomo_acp.heuristics.outer_approximation import OuterApproximation
from pyomo_acp.heuristics.repair import Repair
from pyomo_acp.heuristics.rins import Rins
from pyomo_acp.heuristics.segment_moves import SegmentMoves
from pyomo_acp.heuristics.separable import Separable
from pyomo_acp.heuristics.sum_up_rounding import SumUpRounding
from pyomo_acp.heuristics.surrogate_branching import SurrogateBranching
from pyomo_acp.heuristics.undercover import Undercover
from pyomo_acp.methods.affeda import AffEda
from pyomo_acp.methods.iga import Iga
from pyomo_acp.methods.lares import Lares
from pyomo_acp.methods.modes import Modes
from pyomo_acp.methods.pham import Pham
from pyomo_acp.problem.options import Options


class Weights(NamedTuple):
    """A heuristic's share of the work on each kind of problem. At 0 it does not run."""

    algebraic: float
    simulated: float
    black_box: float


@dataclasses.dataclass(frozen=True)
class Preset:
    """All that steers a solve. Without heuristics, it is one local solve."""

    heuristics: Mapping[type[Heuristic], Weights] = dataclasses.field(default_factory=dict)
    methods: tuple[Modes, ...] = ()
    options: Options = dataclasses.field(default_factory=Options)  # its target refers to the minimised objective
    ipopt_options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    wants_multipliers: bool = False
    wants_alternatives: bool = False  # whether the search goes on after a proof, to fill the pool
    waits_for_target: bool = True  # whether a target that has not been met keeps a stalled search going

    @property
    def stops_at_a_proof(self) -> bool:
        """An endless patience asks for the whole of a limit."""
        return not self.wants_alternatives and (self.options.gap is not None or self.options.patience < math.inf)

    def with_options(self, **options: Any) -> "Preset":
        return dataclasses.replace(self, options=dataclasses.replace(self.options, **options))


ONE_METHOD: Mapping[type[Heuristic], Weights] = {
    SurrogateBranching: Weights(0, 0, 1000),  # it spends few calls, and is idle when its models promise nothing
    SumUpRounding: Weights(0, 4, 0),  # it is idle after a few dives
    Decomposition: Weights(4, 0, 0),  # idle once there is a feasible point
    Multistart: Weights(1, 1, 1),
    BasinHopping: Weights(1, 1, 1),
    OneOpt: Weights(0.4, 0.4, 1.5),
    Lns: Weights(0.6, 0.6, 0),
    OuterApproximation: Weights(2, 0, 0),
    Assignments: Weights(1, 0, 0),
    Undercover: Weights(0.5, 0, 0),
    Obbt: Weights(0.7, 0, 0),
    CoverHopping: Weights(0.5, 0, 0),
    Repair: Weights(1, 0, 0),
    Mutation: Weights(1, 0, 0),
    Rins: Weights(0.5, 0, 0),
    LocalBranching: Weights(0.5, 0, 0),
    SegmentMoves: Weights(0, 6, 0),  # it is idle after a few solves for each gain
}
# What `acp` adds are searches of their own, which would belie the name of a single method.
_PORTFOLIO: Mapping[type[Heuristic], Weights] = {
    Separable: Weights(0, 0, 3000),  # idle after three calls, unless the objective is a sum
    Evolution: Weights(0, 0, 4),
    **ONE_METHOD,
    BranchAndBound: Weights(0.5, 0.5, 0),
}

PRESETS = {
    "lares": Preset(ONE_METHOD, (Modes.of(Lares),)),
    "iga": Preset(ONE_METHOD, (Modes.of(Iga),)),
    "affeda": Preset(ONE_METHOD, (Modes.of(AffEda),)),
    "pham": Preset(ONE_METHOD, (Modes.of(Pham),)),
    "acp": Preset(_PORTFOLIO, (Modes.of(Lares), Modes.of(Iga), Modes.of(AffEda), Modes.of(Pham))),
    "bonus": Preset(ONE_METHOD, (Modes.of(Lares),)),  # for the search over its estimates, and for integer decisions
    "acp_ipopt": Preset(),
}
