"""Where a run's costly work is done: here, on threads, or by workers. The choice changes no result."""

import collections
import concurrent.futures
import math
import time
import traceback
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pyomo_acp.errors import BadReturn
from pyomo_acp.runtime.black_box import Answer, Opaque
from pyomo_acp.runtime.budget import Budget, OutOfBudget
from pyomo_acp.runtime.interleaving import alone, current_task, give_way
from pyomo_acp.runtime.journal import Entry, Journal, Question
from pyomo_acp.runtime.workers.pool import Reply, Workers
from pyomo_acp.runtime.workers.reply import failure

Value = TypeVar("Value")

WORK_PER_CALL = 1e6  # nominal, since no decision may depend on the clock
_POLL = 0.05  # seconds between looks at the clock and at Ctrl-C


class Called(NamedTuple):
    answer: Answer  # NaN where the call failed
    error: BaseException | None = None
    traceback: str = ""


def _call_here(source: Opaque, arguments: np.ndarray, seed: int) -> Reply:
    started = time.perf_counter()
    try:
        with alone():
            return Reply(source.evaluate(arguments.copy(), seed), None, "", time.perf_counter() - started)
    except Exception as error:
        return failure(error, time.perf_counter() - started)


def _judged(source: Opaque, arguments: np.ndarray, reply: Reply) -> Called:
    answer, error, text = reply.value, reply.error, reply.traceback
    if error is None and np.isfinite(answer.values).all():
        is_usable = answer.jacobian is None or np.isfinite(answer.jacobian).all()
        return Called(answer if is_usable else Answer(answer.values))
    if error is None:
        error = ValueError(f"'{source.name}' returned {answer.values.tolist()}, which is not finite.")
    text = text or "".join(traceback.format_exception_only(error))
    where = f"The arguments of '{source.name}' were {arguments.tolist()}."
    error.add_note(where)
    return Called(Answer(np.full(source.n_results, math.nan)), error, f"{text}{where}\n")


class Dispatcher:
    """Runs kernels and black-box calls. Without workers, a task's work is done at the turn when a result would come."""

    def __init__(self, budget: Budget, workers: Workers | None = None, journal: Journal | None = None) -> None:
        self.budget, self.workers, self.journal = budget, workers or Workers(), journal
        self.has_sent_work = False
        # Filled from the workers' threads, and emptied into the journal from ours.
        self._arrivals: collections.deque[Callable[[], None]] = collections.deque()

    def can_overlap(self, most_runs: float) -> bool:
        """Whether work may run beside other tasks' work. Near the limit, each piece gets what the last one left."""
        return current_task() is not None and 2 * most_runs <= self.budget.runs_left()

    def run_kernel(self, kernel: Callable[[], Value], most_runs: int) -> Value:
        """Run a kernel, on a thread if there is one. It must release the GIL, and write only to this task's memory."""
        if not self.can_overlap(most_runs):
            return kernel()
        threads = self.workers.kernel_threads
        job = threads and threads.submit(kernel)
        try:
            with self.budget.promising(most_runs):
                give_way()
        except BaseException:
            if threads and job:
                threads.drop(job)
            raise
        return threads.result(job) if threads and job else kernel()

    def run_apart(self, function: Callable[..., Value], arguments: tuple[Any, ...], most_runs: int) -> Value | None:
        """Run a function in another process. None means that the caller must now do the work itself."""
        future = None
        if self.workers.size > 1 and not self.workers.shares_memory:
            future = self.workers.submit(function, *arguments, name="Ipopt", is_timed=False)
            self.has_sent_work = True
        try:
            with self.budget.promising(most_runs):
                give_way()
            reply = future and self._wait(future)
        finally:
            if future:
                future.cancel()
        return reply.value if reply else None

    def earlier_answers(self, source: Opaque) -> Mapping[bytes, Answer]:
        """What other solves have paid for, by the bytes of the arguments. A solve on its own has none."""
        return {}

    def call(self, source: Opaque, arguments: np.ndarray, seed: int) -> Called:
        """One counted call of a black box."""
        budget, journal = self.budget, self.journal
        question = journal.question(source, arguments, seed) if journal else None
        entry = journal.entries.get(question) if journal and question else None
        if budget.exhausted() or (journal and not entry and budget.evaluations_left() <= len(journal.unclaimed)):
            raise OutOfBudget
        if entry and journal and question:
            called = self._replay(journal, question, entry)
        elif self.workers.is_serial:
            self._await_turn()
            reply = _call_here(source, arguments, seed)
            called = self._note(question, _judged(source, arguments, reply), reply)
        else:
            called = self._call_a_worker(source, arguments, seed, question)
        budget.spend_call(WORK_PER_CALL)
        if isinstance(called.error, BadReturn):
            raise called.error
        return called

    def _await_turn(self) -> None:
        if current_task() is not None:
            with self.budget.promising(1):
                give_way()
            if self.budget.is_cut_short():
                raise OutOfBudget

    def _replay(self, journal: Journal, question: Question, entry: Entry) -> Called:
        is_claim = question in journal.unclaimed
        journal.unclaimed.discard(question)
        try:
            self._await_turn()
        except BaseException:
            journal.unclaimed.update([question] * is_claim)
            raise
        if is_claim:
            self.budget.set_elapsed(entry.seconds)  # going over old ground costs none of the time limit
        error = RuntimeError(f"The call failed before the resume:\n{entry.traceback}") if entry.has_failed else None
        return Called(entry.answer, error, entry.traceback)

    def _note(self, question: Question | None, called: Called, reply: Reply) -> Called:
        if self.journal and question and not isinstance(called.error, BadReturn):
            self.journal.add(question, Entry(called.answer, called.traceback, self.budget.elapsed()), reply.seconds)
        return called

    def _call_a_worker(self, source: Opaque, arguments: np.ndarray, seed: int, question: Question | None) -> Called:
        future = self.workers.submit(source.evaluate, arguments.copy(), seed, name=source.name)
        self.has_sent_work = True
        noted: list[Called] = []

        def note() -> None:
            if not (noted or future.cancelled() or future.exception()):
                noted.append(self._note(question, _judged(source, arguments, future.result()), future.result()))

        if self.journal:  # a call that ends out of turn is saved at once
            future.add_done_callback(lambda _: self._arrivals.append(note))
        try:
            self._await_turn()
            if self._wait(future) is None:
                raise OutOfBudget
        except BaseException:
            if not future.cancel():
                self.budget.spend_call(WORK_PER_CALL)  # it was made, though nothing will use it
            raise
        note()
        return noted[0]

    def _wait(self, future: "concurrent.futures.Future[Reply]") -> Reply | None:
        """Wait for a reply. None if the run ends first, but the time limit spares a first call: an answer needs it."""
        budget = self.budget
        while not concurrent.futures.wait([future], _POLL).done:
            self.note_arrivals()
            if budget.is_cut_short() and (budget.evaluations or budget.interrupted):
                return None
        self.note_arrivals()
        return future.result()

    def note_arrivals(self) -> None:
        while self._arrivals:
            self._arrivals.popleft()()
