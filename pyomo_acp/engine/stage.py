"""One stage of a solve, and its place in the checkpoint."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from pyomo_acp.heuristics.context import Run
from pyomo_acp.heuristics.restart import Style
from pyomo_acp.heuristics.tree import Node
from pyomo_acp.methods.box import Axes
from pyomo_acp.presolve.fbbt import Ranges
from pyomo_acp.problem.incumbent import Improvement
from pyomo_acp.problem.problem import Candidate, Estimate, Multipliers, Problem
from pyomo_acp.runtime.checkpoint import archive, codec
from pyomo_acp.runtime.checkpoint.checkpoint import Checkpoint, Findings
from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.subsolvers.simulation.timeline import Timeline

_KINDS = (Axes, Candidate, Estimate, Improvement, Multipliers, Node, Ranges, Style, Timeline)


@dataclasses.dataclass(frozen=True)
class Stage:
    """Without a keeper it does nothing. ``around`` are the parts outside the stage that change during it."""

    keeper: Checkpoint | None = None
    stage: str = ""
    around: Sequence[Resumable] = ()
    keeps_findings: bool = False

    @property
    def is_reached(self) -> bool:
        return self.keeper is not None and self.keeper.stage == self.stage

    @property
    def has_progress(self) -> bool:
        return self.is_reached and self.keeper is not None and self.keeper.progress is not None

    def keep_start(self, problem: Problem) -> None:
        """A solve changes the model's values, so a resumed run takes its start from the file."""
        if self.keeper is not None:
            problem.start[:] = self.keeper.keep(f"start/{self.stage}", problem.start)

    def keep(self, name: str, count: int) -> int:
        """The count that the first run chose."""
        return count if self.keeper is None else int(self.keeper.keep(name, np.array(count)))

    def rest(self, *parts: Resumable, at_once: bool = False) -> None:
        """Ctrl-C may have cut the last step short, so the state after it is not one that the run would pass."""
        keeper = self.keeper
        if keeper is not None and not keeper.budget.interrupted:

            def capture() -> codec.Encoded:
                states = [part.state() for part in (*parts, *self.around, keeper.budget)]
                return codec.encode([states, keeper.journal.mark(), keeper.budget.elapsed()], _KINDS)

            keeper.offer(self.stage, capture, at_once)

    def resume(self, *parts: Resumable) -> None:
        """Building a part may draw random numbers and spend work, so the owners of those must come last."""
        keeper = self.keeper
        assert keeper is not None
        assert keeper.progress is not None
        try:
            states, mark, seconds = codec.decode(keeper.progress, _KINDS)
        except (ValueError, KeyError, TypeError, IndexError) as error:
            raise archive.damaged(keeper.path, error) from None
        with keeper.budget.beyond_the_time_limit():
            for part, state in zip((*parts, *self.around, keeper.budget), states, strict=True):
                part.restore(state)
        keeper.journal.go_to(mark)
        keeper.budget.set_elapsed(seconds)

    def follow(self, run: Run) -> None:
        """Save the run's best points. If another release wrote the file, go on from those and from its calls."""
        keeper = self.keeper
        if keeper is None or not self.keeps_findings:
            return
        keeper.find = functools.partial(self._findings, run, False)
        if keeper.is_foreign and (points := self._earlier_points(run)):
            assert keeper.earlier is not None
            for caller in (caller for caller in run.callers if caller.is_costly):
                for arguments, answer in keeper.journal.claim(caller.source, caller.seed):
                    caller.remember(arguments, answer)
            run.record.adopt(points, [Improvement(*step) for step in keeper.earlier.history])
            run.budget.evaluations = keeper.earlier_evaluations
            run.budget.set_elapsed(keeper.earlier_seconds)

    def conclude(self, run: Run) -> None:
        """An answer is never worse than the one that the file held, even where a limit stops the run short of it."""
        keeper, record = self.keeper, run.record
        if keeper is None or not self.keeps_findings:
            return
        is_behind = run.budget.evaluations < keeper.earlier_evaluations
        if keeper.earlier is not None and (keeper.earlier.is_final or is_behind) and not run.is_noisy:
            for best in self._earlier_points(run)[:1]:
                if best.rank(record.tolerance) < record.rank:
                    record.take(best, "checkpoint")
        keeper.findings = self._findings(run, not run.budget.interrupted) or keeper.findings
        keeper.find = lambda: None

    def _earlier_points(self, run: Run) -> list[Candidate]:
        found = self.keeper and self.keeper.earlier
        if not found or found.stage != self.stage:
            return []
        return [
            dataclasses.replace(run.scaled.candidate(point, outputs), converged=converged)
            for point, outputs, converged in zip(found.points, found.outputs, found.converged, strict=True)
        ]

    def _findings(self, run: Run, is_final: bool) -> Findings | None:
        record = run.record
        if record.best is None:
            return None
        points = [record.best, *(other for other in record.pool if other is not record.best)]
        points = list(map(run.scaled.original, points))
        return Findings(
            self.stage,
            is_final,
            [[int(step[0]), *map(float, step[1:4]), step[4]] for step in record.history],
            np.array([each.point for each in points]),
            np.array([np.append(each.objective, each.levels) for each in points]),
            [bool(each.converged) for each in points],
        )
