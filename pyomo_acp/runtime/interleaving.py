"""Tasks that take turns on one thread, so that they can wait for workers at the same time.

A task hands work to a worker, gives way, and takes the result at its next turn. Turns go round in a fixed order
that no worker's speed can change. So the tasks share their data without locks, and a seed gives the same run
with any number of workers. Greenlets let a task give way from deep inside ordinary code.
"""

import collections
import contextlib
import contextvars
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, TypeVar

from greenlet import getcurrent, greenlet

Value = TypeVar("Value")


class Task:
    def __init__(self, function: Callable[[], Any]) -> None:
        self._greenlet = greenlet(function)
        self._greenlet.gr_context = contextvars.copy_context()
        self._greenlet.task = self
        self.result: Any = None

    def take_turn(self) -> bool:
        """Run the task until it gives way, and return whether it has finished. Its errors are raised here."""
        self.result = self._greenlet.switch()
        return bool(self._greenlet.dead)

    def abandon(self) -> None:
        """Unwind it, so that its ``finally`` blocks run now."""
        if self._greenlet:
            self._greenlet.throw()
        self._greenlet.task = None


def current_task() -> Task | None:
    return getattr(getcurrent(), "task", None)


def give_way() -> None:
    """Let the other tasks take their turns. Does nothing outside a task."""
    if current_task() is not None:
        getcurrent().parent.switch()


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Suspend turn-taking for code that is not ours: a solve of its own must not give way to this one's tasks."""
    current, task = getcurrent(), current_task()
    current.task = None
    try:
        yield
    finally:
        current.task = task


def interleave(functions: Sequence[Callable[[], Value]]) -> Generator[Value, None, None]:
    """Run the functions as tasks, and yield their results in order, each once known. Closing abandons the rest."""
    if len(functions) == 1:
        yield functions[0]()
        return
    tasks = [Task(function) for function in functions]
    waiting, unreported, finished = tasks, collections.deque(tasks), set()
    try:
        while waiting:
            for task in waiting:
                if task.take_turn():
                    finished.add(task)
                while unreported and unreported[0] in finished:
                    yield unreported.popleft().result
            waiting = [task for task in waiting if task not in finished]
            if waiting:
                give_way()
    finally:
        for task in tasks:
            task.abandon()
