"""Jobs in processes of their own, which compile side by side and are timed one at a time."""

import collections
import multiprocessing
import multiprocessing.connection
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

ALONE = "alone"  # a job yields this to wait until no other job is running
_PATIENCE = 0.5  # the share of the time left for which a job waits, before slower ones are stopped


class Figure(NamedTuple):
    """One finding of a job."""

    name: str
    value: Any
    unit: str = ""
    ok: bool = True


class Job(NamedTuple):
    """`work(*arguments)` is a generator of `Figure`s, and at most once of `ALONE`."""

    title: str
    model: str
    work: Callable
    arguments: tuple


_LATE = Figure("Unfinished", "out of time", ok=False)


def _serve(pipe, job):
    warnings.simplefilter("ignore")
    for item in job.work(*job.arguments):
        pipe.send(item)
        if item is ALONE:
            pipe.recv()


class _Worker:
    def __init__(self, job):
        context = multiprocessing.get_context("spawn")
        self.job, (self.pipe, theirs) = job, context.Pipe()
        self.waiting_since, self.ended = None, False
        self.process = context.Process(target=_serve, args=(theirs, job), daemon=True)
        self.process.start()
        theirs.close()

    def hear(self):
        """Its next message, if that is a figure."""
        try:
            item = self.pipe.recv()
        except EOFError:
            self.process.join()
            self.ended, code = True, self.process.exitcode
            return Figure("Failed", f"exit code {code}", ok=False) if code else None
        if item == ALONE:
            self.waiting_since = time.monotonic()
            return None
        return item

    def resume(self):
        self.waiting_since = None
        self.pipe.send(None)

    def stop(self):
        self.process.kill()
        self.process.join()
        self.ended = True


def side_by_side(jobs, workers, seconds):
    """Each job and figure as it comes. A job that fails or runs out of time gets one saying so."""
    queue, live, timed, deadline = collections.deque(jobs), [], None, time.monotonic() + seconds
    try:
        while (queue or live) and (now := time.monotonic()) < deadline:
            waiting = [worker for worker in live if worker.waiting_since is not None]
            while queue and len(live) < workers and not waiting and timed not in live:
                live.append(_Worker(queue.popleft()))
            running = [worker for worker in live if worker not in waiting]
            if not running:
                timed = waiting[0]
                timed.resume()
                continue
            since = min((worker.waiting_since for worker in waiting), default=now)
            overdue = timed not in live and now - since > _PATIENCE * (deadline - since)
            ready = multiprocessing.connection.wait([worker.pipe for worker in running], 0.2)
            for worker in running:
                if worker.pipe in ready:
                    if (figure := worker.hear()) is not None:
                        yield worker.job, figure
                elif overdue:
                    worker.stop()
                    yield worker.job, _LATE
            live = [worker for worker in live if not worker.ended]
        for job in [*(worker.job for worker in live), *queue]:
            yield job, _LATE
    finally:
        for worker in live:
            worker.stop()
