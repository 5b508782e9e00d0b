"""Run kernels on threads, with the calling thread as one of them.

Waking a thread costs about as much as a short kernel. So the caller never sleeps while a kernel waits to be run.
"""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any


class Job:
    def __init__(self, kernel: Callable[[], Any], future: Future[Any]) -> None:
        self.kernel, self.future = kernel, future

    def run_here_if_waiting(self) -> None:
        if self.future.cancel():
            self.future = Future()
            self.future.set_result(self.kernel())


class KernelThreads:
    """Hands kernels to threads, and takes back those not yet started. Only the thread that made it may use it."""

    def __init__(self, threads: Executor) -> None:
        self.threads = threads
        self._jobs: list[Job] = []

    def submit(self, kernel: Callable[[], Any]) -> Job:
        self._jobs.append(Job(kernel, self.threads.submit(kernel)))
        return self._jobs[-1]

    def result(self, job: Job) -> Any:
        self._jobs.remove(job)
        for other in (job, *self._jobs):
            if job.future.done():
                break
            other.run_here_if_waiting()
        return job.future.result()

    def drop(self, job: Job) -> None:
        """Cancel a job. It waits for a kernel that is running, since its machine code must outlive it."""
        self._jobs.remove(job)
        if not job.future.cancel():
            job.future.exception()
