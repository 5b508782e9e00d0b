"""One stage of a solve, and its place in the checkpoint."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.outer_approximation import Round
from pyomo_acp.heuristics.restart import Style
from pyomo_acp.heuristics.tree import Node
from pyomo_acp.methods.box import Axes
from pyomo_acp.presolve.fbbt import Ranges
from pyomo_acp.presolve.scaling import Scaled
from pyomo_acp.problem.linear import LinearProgram, Rows
from pyomo_acp.problem.outcome import Improvement
from pyomo_acp.problem.problem import Candidate, Estimate, Multipliers, Problem
from pyomo_acp.runtime.checkpoint import archive, codec
from pyomo_acp.runtime.checkpoint.checkpoint import Checkpoint, Findings
from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.subsolvers.caller import Caller
from pyomo_acp.subsolvers.composite import Callee
from pyomo_acp.subsolvers.simulation.timeline import Timeline

_KINDS = (
    Axes,
    Candidate,
    Estimate,
    Improvement,
    LinearProgram,
    Multipliers,
    Node,
    Ranges,
    Round,
    Rows,
    Style,
    Timeline,
)


def _claim_calls(checkpoint: Checkpoint, callees: Sequence[Callee]) -> None:
    """Hand each black box the calls of another release, whose search cannot be resumed."""
    for caller in dict.fromkeys(callees):
        if isinstance(caller, Caller) and caller.is_costly:
            for arguments, answer in checkpoint.journal.claim(caller.source, caller.seed):
                caller.remember(arguments, answer)


@dataclasses.dataclass(frozen=True)
class Stage:
    """Saves and resumes one stage. Without a checkpoint it does nothing.

    ``around`` are the parts outside the stage that change during it.
    """

    checkpoint: Checkpoint | None = None
    name: str = ""
    around: Sequence[Resumable] = ()
    keeps_findings: bool = False

    @property
    def is_reached(self) -> bool:
        return self.checkpoint is not None and self.checkpoint.stage == self.name

    @property
    def has_progress(self) -> bool:
        return self.is_reached and self.checkpoint is not None and self.checkpoint.progress is not None

    def keep_start(self, problem: Problem) -> None:
        """Save the start, or restore it: a solve changes the model's values, so a resumed run would begin elsewhere."""
        if self.checkpoint is not None:
            problem.start[:] = self.checkpoint.keep(f"start/{self.name}", problem.start)

    def keep(self, name: str, count: int) -> int:
        """The count that the first run chose."""
        return count if self.checkpoint is None else int(self.checkpoint.keep(name, np.array(count)))

    def rest(self, *parts: Resumable, at_once: bool = False) -> None:
        """Save the parts' state if that is due. Not after Ctrl-C, which may have cut the last step short."""
        checkpoint = self.checkpoint
        if checkpoint is not None and not checkpoint.budget.interrupted:

            def capture() -> codec.Encoded:
                states = [part.state() for part in (*parts, *self.around, checkpoint.budget)]
                return codec.encode([states, checkpoint.journal.mark(), checkpoint.budget.elapsed()], _KINDS)

            checkpoint.offer(self.name, capture, at_once)

    def resume(self, *parts: Resumable) -> None:
        """Restore the parts. Building one may draw random numbers and spend work, so the owners of those come last."""
        checkpoint = self.checkpoint
        assert checkpoint is not None
        assert checkpoint.progress is not None
        try:
            states, mark, seconds = codec.decode(checkpoint.progress, _KINDS)
        except (ValueError, KeyError, TypeError, IndexError) as error:
            raise archive.damaged(checkpoint.path, error) from None
        with checkpoint.budget.beyond_the_time_limit():
            for part, state in zip((*parts, *self.around, checkpoint.budget), states, strict=True):
                part.restore(state)
        checkpoint.journal.go_to(mark)
        checkpoint.budget.set_elapsed(seconds)

    @contextlib.contextmanager
    def following(self, context: Context, scaled: Scaled) -> Iterator[None]:
        """Keep the search's best points in the file. Its answer is never worse than the one that the file held."""
        checkpoint = self.checkpoint
        if checkpoint is None or not self.keeps_findings:
            yield
            return
        outer, checkpoint.find = checkpoint.find, functools.partial(self._findings, context, scaled, False)
        if checkpoint.is_foreign and checkpoint.earlier is not None and (points := self._earlier_points(scaled)):
            _claim_calls(checkpoint, context.kind.callees)
            context.incumbent.adopt(points, [Improvement(*step) for step in checkpoint.earlier.history])
            context.budget.evaluations = checkpoint.earlier_evaluations
            context.budget.set_elapsed(checkpoint.earlier_seconds)
        yield
        incumbent, earlier = context.incumbent, checkpoint.earlier
        is_behind = context.budget.evaluations < checkpoint.earlier_evaluations  # a limit has stopped it short
        if earlier is not None and (earlier.is_final or is_behind) and context.kind.is_repeatable:
            for best in self._earlier_points(scaled)[:1]:
                if best.rank(incumbent.tolerance) < incumbent.rank:
                    incumbent.take(best, "checkpoint")
        checkpoint.findings = self._findings(context, scaled, not context.budget.interrupted) or checkpoint.findings
        checkpoint.find = outer

    def _earlier_points(self, scaled: Scaled) -> list[Candidate]:
        found = self.checkpoint and self.checkpoint.earlier
        if not found or found.stage != self.name:
            return []
        return [
            dataclasses.replace(scaled.candidate(point, outputs), converged=converged)
            for point, outputs, converged in zip(found.points, found.outputs, found.converged, strict=True)
        ]

    def _findings(self, context: Context, scaled: Scaled, is_final: bool) -> Findings | None:
        incumbent = context.incumbent
        if incumbent.best is None:
            return None
        points = [incumbent.best, *(other for other in incumbent.pool if other is not incumbent.best)]
        points = list(map(scaled.original, points))
        return Findings(
            self.name,
            is_final,
            [[int(step[0]), *map(float, step[1:4]), step[4]] for step in incumbent.history],
            np.array([each.point for each in points]),
            np.array([np.append(each.objective, each.levels) for each in points]),
            [bool(each.converged) for each in points],
        )
