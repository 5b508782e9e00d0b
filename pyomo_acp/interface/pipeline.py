"""One solve, from a Pyomo model to a verified answer: read, search, verify."""

import contextlib
import logging
import math
import signal
import threading
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from pyomo_acp.engine.chains import usual_count
from pyomo_acp.errors import OptionError
from pyomo_acp.interface import report, verdict
from pyomo_acp.interface.certain import CertainSearch
from pyomo_acp.interface.log import Log
from pyomo_acp.interface.memory import Memory, Recollection
from pyomo_acp.interface.notes import notes_after, notes_before, notes_on_infeasibility
from pyomo_acp.interface.progress import Observers
from pyomo_acp.interface.resume import begin_saving, open_checkpoint
from pyomo_acp.interface.settings import Settings
from pyomo_acp.interface.verify import Verified
from pyomo_acp.problem.gap import gap_between
from pyomo_acp.problem.options import UNCERTAINTY_OPTIONS
from pyomo_acp.problem.outcome import Outcome
from pyomo_acp.problem.uncertainty import Uncertainty
from pyomo_acp.read.draft import ProvedInfeasible
from pyomo_acp.read.reading import Reading
from pyomo_acp.read.statements import sign_of
from pyomo_acp.read.suffixes import is_uncertain
from pyomo_acp.runtime.budget import Budget, OutOfBudget, Stop
from pyomo_acp.runtime.checkpoint.checkpoint import Checkpoint
from pyomo_acp.runtime.collector import without_collections
from pyomo_acp.runtime.dispatch import Dispatcher
from pyomo_acp.runtime.workers.pool import Workers

if TYPE_CHECKING:
    from pyomo_acp.interface.uncertain import UncertainSearch

logger = logging.getLogger("pyomo.acp")

# Checking and loading the answer take about as long as reading did, so that is kept back, up to a share of the time.
_TIMES_READING, _MOST_RESERVED = 1.5, 0.5


class Answer(NamedTuple):
    """All that a front end needs to fill in its results."""

    verdict: verdict.Verdict
    outcome: Outcome
    report: report.Report
    reading: Reading | None  # None if the solve ended while the model was being read
    best: Verified | None
    points: Sequence[Verified] = ()  # the best one, then the other optima


@contextlib.contextmanager
def stopping_on_ctrl_c(budget: Budget) -> Iterator[None]:
    """The first Ctrl-C ends the run with its best point. A second one raises, as usual."""
    is_main = threading.current_thread() is threading.main_thread()
    usual = signal.getsignal(signal.SIGINT) if is_main else None
    if not callable(usual):
        yield
        return

    def on_interrupt(number: int, frame: Any) -> None:
        if usual is signal.default_int_handler:
            budget.interrupted = True
            signal.signal(signal.SIGINT, usual)
            return
        try:
            usual(number, frame)
        except BaseException:
            budget.interrupted = True  # inside Ipopt, what the program's own handler raises is swallowed
            raise

    signal.signal(signal.SIGINT, on_interrupt)
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGINT) is on_interrupt:
            signal.signal(signal.SIGINT, usual)


class Pipeline:
    def __init__(self, solver: str, settings: Settings, budget: Budget, log: Log, memory: Memory | None = None) -> None:
        """A front end passes the same ``memory`` to all the solves of one solver object."""
        self._solver, self._settings, self._budget = solver, settings, budget
        self._log = log
        # A run that may be resumed in another process can use nothing that this one remembers.
        self._memory = memory if memory is not None and settings.options.checkpoint is None else Memory()
        self._reading: Reading | None = None
        self._outcome = Outcome(Stop.FINISHED)
        self._sign = 1.0  # of the objective, where the reading has not come that far
        self._search: CertainSearch | UncertainSearch | None = None
        self._points: list[Verified] = []
        self._observers = Observers(log, settings.options, budget)
        self._checkpoint: Checkpoint | None = None
        self.seconds: dict[str, float] = {}

    @contextlib.contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        before = self._budget.elapsed()
        yield
        self.seconds[stage] = self._budget.elapsed() - before

    def solve(self, model: Any, decisions: Sequence[Any]) -> Answer:
        options = self._settings.options
        with stopping_on_ctrl_c(self._budget), Workers(options.workers, options.eval_timeout) as workers:
            try:
                ending = self._run(model, decisions, Dispatcher(self._budget, workers))
            except ProvedInfeasible as proof:
                logger.warning(f"Model '{model.name}' is infeasible. {proof}")
                self._outcome, self._sign = Outcome(Stop.PROVED, bound=math.inf), sign_of(model)
                ending = verdict.proved_infeasible(str(proof))
            except OutOfBudget:
                self._outcome = self._outcome._replace(stop=self._budget.limit_met())
                ending = verdict.without_a_point(self._outcome.stop)
                logger.warning(ending.message)
        best = self._points[0] if self._points else None
        if self._reading is not None and best is not None:
            self._reading.remember_answers(best.candidate)
        return Answer(ending, self._outcome, self._report(best), self._reading, best, self._points)

    def _run(self, model: Any, decisions: Sequence[Any], dispatcher: Dispatcher) -> verdict.Verdict:
        options, budget = self._settings.options, self._budget
        with self._timed("read"):
            recalled = self._memory.read(model, budget, options.feas_tol, decisions, self._settings.shaping)
        reading = self._reading = recalled.reading
        if "seed" in self._settings.given:  # the answer must not depend on earlier solves
            recalled = recalled._replace(optima=())
        uncertainty = self._read_uncertainty(reading, decisions)
        news = self._prepare(reading, uncertainty, dispatcher)
        search = self._search = self._choose_search(recalled, uncertainty, dispatcher)
        notes = notes_before(reading, self._settings, dispatcher.workers.size)
        self._log.begin(self._solver, reading, self._settings.options)
        if recalled.is_refreshed:
            self._log.stage("Only numbers have changed since the last solve, so the model was not read again.")
        for sentence in news:
            self._log.stage(sentence)
        reserve = min(_TIMES_READING * self.seconds["read"], _MOST_RESERVED * budget.seconds_left())
        with self._timed("search"), budget.holding_back(reserve), self._saving(dispatcher):
            self._outcome = search.search(decisions)
        if not self._outcome.optima:
            raise OutOfBudget
        if self._outcome.failures:
            notes.append(f"The model could not be evaluated at {self._outcome.failures} points.")
        with self._timed("verify"):
            self._points = search.verify(self._outcome)
        if uncertainty is None and self._points[0].violation <= options.feas_tol:
            self._memory.note_optima(model, [each.candidate for each in self._points])
        self._outcome = verdict.with_checked_bound(self._outcome, self._points[0], reading.sign, options)
        ending = verdict.judge(self._outcome, self._points[0], reading.sign, options.feas_tol)
        if uncertainty is None:
            notes += notes_on_infeasibility(reading, self._points[0], options.feas_tol, budget)
        notes += [*search.notes, *news, *notes_after(reading, dispatcher, self._observers, self._checkpoint)]
        return ending._replace(message=" ".join([ending.message, *notes]))

    def _prepare(self, reading: Reading, uncertainty: Uncertainty | None, dispatcher: Dispatcher) -> list[str]:
        """Settle the seed and the chains, which a checkpoint may hold. Returns what the user should know."""
        settings, options, notes = self._settings, self._settings.options, list[str]()
        seed = options.seed
        chains = options.chains or usual_count(settings.preset.methods, reading.problem, dispatcher.workers.size)
        chains = chains if uncertainty is None else 1
        if options.checkpoint is not None:
            checkpoint, seed, chains, notes = open_checkpoint(
                self._solver, settings, chains, reading, uncertainty, self._budget
            )
            self._checkpoint, dispatcher.journal = checkpoint, checkpoint.journal
            self._observers.seen_up_to = checkpoint.earlier_evaluations
        self._settings = settings.with_options(seed=seed, chains=chains)
        return notes

    @contextlib.contextmanager
    def _saving(self, dispatcher: Dispatcher) -> Iterator[None]:
        checkpoint = self._checkpoint
        if checkpoint is None:
            yield
            return
        begin_saving(checkpoint)
        try:
            yield
        finally:
            dispatcher.note_arrivals()
            # These were paid for, though this run had no use for them.
            self._budget.evaluations += len(checkpoint.journal.unclaimed)
            checkpoint.save()

    def _read_uncertainty(self, reading: Reading, decisions: Sequence[Any]) -> Uncertainty | None:
        options = self._settings.options
        if is_uncertain(reading.model):
            from pyomo_acp.read.uncertain import read_uncertainty  # which loads much of SciPy

            if (options.chains or 1) > 1:
                raise OptionError("Under uncertainty the workers share each sample, so leave option 'chains' out.")
            return read_uncertainty(reading, options.statistic or "mean", options.level, bool(decisions))
        given = [name for name in UNCERTAINTY_OPTIONS if getattr(options, name) is not None]
        if given or self._solver == "bonus":
            raise OptionError(
                f"{f'Option {given[0]!r}' if given else 'BONUS'} is for models under uncertainty, but this one has no "
                "Suffix named 'uncertain' that holds a Param. Declare one, as in m.uncertain = pyo.Suffix() and "
                "m.uncertain[m.k] = scipy.stats.norm(1.0, 0.1). Without uncertainty, use 'acp'."
            )
        return None

    def _choose_search(
        self, recalled: Recollection, uncertainty: Uncertainty | None, dispatcher: Dispatcher
    ) -> "CertainSearch | UncertainSearch":
        shared = self._settings, dispatcher, self._observers, self._checkpoint
        if uncertainty is None:
            return CertainSearch(recalled, *shared)
        from pyomo_acp.interface.uncertain import UncertainSearch

        return UncertainSearch(self._solver, recalled.reading, uncertainty, *shared)

    @without_collections()
    def _report(self, best: Verified | None) -> report.Report:
        options, outcome, reading = self._settings.options, self._outcome, self._reading
        uncertainty = self._search.report if self._search else None
        is_feasible = best is not None and best.violation <= options.feas_tol
        bound = (reading.sign if reading else self._sign) * outcome.bound
        return report.Report(
            solver=self._solver,
            objective=best.objective if best else math.nan,
            violation=best.violation if best else math.inf,
            feasible=is_feasible,
            stop=outcome.stop.name.lower(),
            seed=options.seed or 0,
            seconds=self._budget.elapsed(),
            evaluations=self._budget.evaluations - (uncertainty.check_evaluations if uncertainty else 0),
            local_solves=outcome.local_solves,
            history=report.history(
                outcome, None if uncertainty else best, reading.sign if reading else 1.0, options.feas_tol
            ),
            pool=report.pool_entries(self._points if is_feasible else []),
            statistics=report.statistics(outcome.counts),
            trajectory=report.trajectory(reading, best, options.integrator) if reading and best else None,
            failures=outcome.failures,
            first_traceback=outcome.first_traceback,
            uncertainty=uncertainty,
            chains=options.chains,
            standard_errors=report.standard_errors(reading, best) if reading and best else {},
            bound=bound,
            gap=gap_between(best.objective, bound) if best and is_feasible else math.inf,
        )
