"""The progress log that ``tee=True`` prints and ``logfile`` saves."""

import contextlib
import io
import math
import os
import time
from collections.abc import Iterator, Sequence
from typing import Any, TextIO

import numpy as np

from pyomo_acp.errors import OptionError
from pyomo_acp.interface.report import Report
from pyomo_acp.problem.options import Options
from pyomo_acp.problem.outcome import Contribution, Improvement
from pyomo_acp.read.reading import Reading
from pyomo_acp.runtime.workers.shared import own_stream
from pyomo_acp.solver_names import SOLVERS
from pyomo_acp.version import VERSION

_HEADER = f"{'evaluations':>12} {'seconds':>9} {'objective':>17} {'violation':>10}  found by"
_LINES_PER_HEADER = 25
# A step is shown after a pause, or if it lowers the violation or the objective by enough.
_PAUSE, _FEASIBLE, _VIOLATION_LEFT, _LEAST_GAIN = 1.0, 1e-6, 0.5, 1e-4


class Log(io.TextIOBase):
    def __init__(self, streams: list[TextIO]) -> None:
        super().__init__()
        self.streams = streams
        self._sign = 1.0
        self._lines = 0
        self._shown: Improvement | None = None
        self._bound_shown = -math.inf

    def write(self, text: str) -> int:
        for stream in self.streams:
            stream.write(text)
            stream.flush()
        return len(text)

    def _table(self, rows: dict[str, Any]) -> None:
        self.write("".join(f"{label + ' ':.<32} {value}\n" for label, value in rows.items()) + "\n")

    def stage(self, sentence: str) -> None:
        self.write(("\n" if self._lines else "") + sentence + "\n")
        self._lines, self._shown = 0, None

    def begin(self, solver: str, reading: Reading, options: Options) -> None:
        """Write the solver's name and the model's size."""
        problem, sign = reading.problem, reading.sign
        self._sign = sign
        if not self.streams:
            return
        self.write(f"pyomo_acp {VERSION}, solver '{solver}'. {SOLVERS.get(solver, '')}.\n\n")
        sense = "minimise" if sign > 0 else "maximise"
        n_variables = np.count_nonzero(~problem.is_result) - sum(each.parameter is not None for each in reading.columns)
        n_rows = problem.n_rows - sum(len(call.arguments) for call in problem.calls)
        equalities = int((problem.row_lower == problem.row_upper).sum())
        # A row is no linear constraint if it has no bounds, or holds the result of a call.
        structure, is_bounded = problem.structure, np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper)
        is_linear = structure.is_linear & np.append(False, is_bounded)
        is_linear[structure.linear.outputs[problem.is_result[structure.linear.variables]]] = False
        self._table(
            {
                "Objective": sense if problem.has_objective else "none: find a feasible point",
                "Variables": f"{n_variables} ({int(problem.integer.sum())} integer)",
                "Constraints": f"{n_rows} ({equalities} equalities, {is_linear.sum()} linear)",
                "Seed": options.seed,
            }
            | ({"Chains": options.chains} if (options.chains or 1) > 1 else {})
        )

    def improvement(self, step: Improvement) -> None:
        """Show a step that changes the printed figures noticeably, or comes after a pause."""
        last = self._shown
        if not self.streams:
            return
        if last is not None and step.seconds < last.seconds + _PAUSE:
            is_nearer = last.violation > _FEASIBLE and step.violation < _VIOLATION_LEFT * last.violation
            is_lower = step.violation <= _FEASIBLE and last.objective - step.objective > _LEAST_GAIN * abs(
                step.objective
            )
            if not (is_nearer or is_lower):
                return
        if self._lines % _LINES_PER_HEADER == 0:
            self.write(_HEADER + "\n")
        self._shown, self._lines = step, self._lines + 1
        objective = self._sign * step.objective + 0.0
        figures = f"{step.evaluations:12d} {step.seconds:9.2f} {objective:17.9e} {step.violation:10.2e}"
        self.write(f"{figures}  {step.found_by}\n")

    def bound(self, bound: float) -> None:
        """Show a new bound on the minimised objective, if it is the first or comes after a pause."""
        now = time.perf_counter()
        if self.streams and math.isfinite(bound) and now > self._bound_shown + _PAUSE:
            self._bound_shown = now
            self.write(f"{'proved bound':>22} {self._sign * bound + 0.0:17.9e}\n")

    def end(self, run_report: Report, contributions: Sequence[Contribution], status: str, message: str) -> None:
        """Write what each heuristic has cost and found, the totals, and the front end's word for the ending."""
        self.write("\n")
        if total := sum(each.work for each in contributions):
            self.write(f"{'heuristic':<28} {'work':>6} {'finds':>6}\n")
            self.write(
                "".join(f"{name:<28} {work / total:6.1%} {finds:6d}\n" for name, work, finds in contributions) + "\n"
            )
        self._table(
            {
                "Objective": f"{run_report.objective:.10g}",
                "Proved bound": f"{run_report.bound:.10g}" if math.isfinite(run_report.bound) else "none",
                "Gap": f"{run_report.gap:.2g}" if math.isfinite(run_report.gap) else "unknown",
                "Largest violation": f"{run_report.violation:.2e}",
                "Distinct optima kept": len(run_report.pool),
                "Evaluations": run_report.evaluations,
                "Local solves": run_report.local_solves,
                "Seconds": f"{run_report.seconds:.2f}",
            }
        )
        self.write(f"EXIT: {status}. {message}\n")


@contextlib.contextmanager
def open_log(tee: bool, path: Any) -> Iterator[Log]:
    if not isinstance(path, str | os.PathLike | None):
        raise OptionError(f"logfile must be a path, but is {path!r}. To print the log, use tee=True.")
    streams = [own_stream("stdout")] if tee else []
    with contextlib.ExitStack() as stack:
        if path is not None:
            try:
                streams.append(stack.enter_context(open(path, "w", encoding="utf-8")))
            except OSError as error:
                raise OptionError(f"Cannot write logfile '{path}': {error.strerror}. Choose another path.") from None
        yield Log(streams)
