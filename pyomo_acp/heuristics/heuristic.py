"""What the engine asks of a primal heuristic."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

from pyomo_acp.heuristics.context import Context
from pyomo_acp.runtime.resumable import Resumable


class Heuristic(Resumable, ABC):
    """Looks for better points, one short step after another, and offers them to ``context.incumbent``.

    ``SAVED`` names the attributes that change from step to step, so that a checkpoint can hold them.
    """

    name: str  # in the log's summary
    found_by: str  # in the history
    effort = 1.0  # multiplies its weight in the preset
    is_priced = False  # whether its evaluations count as dearer than their work; see the schedule
    can_overlap: ClassVar[bool] = False  # whether a step may begin while another is under way

    def __init__(self, context: Context) -> None:
        self.context = context

    @classmethod
    @abstractmethod
    def applies(cls, context: Context) -> bool:
        """Whether it can do anything for this problem."""

    @classmethod
    def instances(cls, context: Context) -> list[Self]:
        """Those that share its weight."""
        return [cls(context)]

    @property
    def is_idle(self) -> bool:
        """Whether it has nothing to do until another heuristic finds something."""
        return False

    @property
    def first_work(self) -> float:
        """What its first step is expected to cost. The cheap ones begin, each in proportion to its weight."""
        return self.context.kind.work_per_solve

    @property
    def promise(self) -> float:
        """Multiplies its weight, by what the run has shown of the problem."""
        return 1.0

    @abstractmethod
    def step(self) -> None: ...

    def counts(self) -> dict[tuple[str, ...], int]:
        """Its own figures for the report."""
        return {}
