"""Jobs in processes of their own, which compile side by side and are timed one at a time."""

import collections
import multiprocessing
import multiprocessing.connection
import os
import signal
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

ALONE = "alone"  # a job yields this to have all others paused until it ends
# As shares of all the time: how long a job may be alone, and until when earlier parts go first.
_TURN, _PRECEDENCE = 1 / 4, 1 / 2


class Figure(NamedTuple):
    """One finding of a job."""

    name: str
    value: Any
    unit: str = ""
    ok: bool = True


class Job(NamedTuple):
    """`work(*arguments)` is a generator of `Figure`s, and at most once of `ALONE`."""

    part: str
    title: str
    side: str  # where and how it runs
    model: str
    work: Callable
    arguments: tuple = ()


_LATE = Figure("Unfinished", "out of time", ok=False)


def _serve(pipe, job, rank):
    os.nice(3 * rank)  # earlier parts get the cores first
    warnings.simplefilter("ignore")
    for item in job.work(*job.arguments):
        pipe.send(item)
        if item is ALONE:
            pipe.recv()
    pipe.send(None)


class _Worker:
    def __init__(self, job, rank):
        context = multiprocessing.get_context("spawn")
        self.job, self.rank, (self.pipe, theirs) = job, rank, context.Pipe()
        self.waiting = self.ended = False
        self.process = context.Process(target=_serve, args=(theirs, job, rank), daemon=True)
        self.process.start()
        theirs.close()

    def hear(self):
        """Its next message, if that is a figure."""
        try:
            item = self.pipe.recv()
        except EOFError:
            self.process.join(5)
            self.stop()
            return [(self.job, Figure("Failed", f"exit code {self.process.exitcode}", ok=False))]
        if item is None:
            self.stop()
        self.waiting = item == ALONE
        return [(self.job, item)] * isinstance(item, Figure)

    def signal(self, number):
        if self.process.is_alive():
            os.kill(self.process.pid, number)

    def stop(self):
        self.process.kill()
        self.process.join()
        self.ended = True


def _alone(worker, others, deadline):
    """The rest of a job, while the others stand still."""
    for other in others:
        other.signal(signal.SIGSTOP)
    worker.pipe.send(None)
    while not worker.ended and worker.pipe.poll(max(deadline - time.monotonic(), 0)):
        yield from worker.hear()
    if not worker.ended:
        worker.stop()
        yield worker.job, _LATE
    for other in others:
        other.signal(signal.SIGCONT)


def side_by_side(jobs, workers, seconds):
    """Each job and figure as it comes. A job that fails or runs out of time gets one saying so."""
    queue, live, start = collections.deque(jobs), [], time.monotonic()
    parts, deadline = list(dict.fromkeys(job.part for job in queue)), start + seconds
    try:
        while (queue or live) and (now := time.monotonic()) < deadline:
            while queue and len(live) < workers:
                job = queue.popleft()
                live.append(_Worker(job, parts.index(job.part)))
            pressed = now > start + _PRECEDENCE * seconds
            due = [one for one in live if one.waiting and (pressed or one.rank == live[0].rank)]
            if due:
                others = [one for one in live if one is not due[0]]
                yield from _alone(due[0], others, min(now + _TURN * seconds, deadline))
            ready = multiprocessing.connection.wait([one.pipe for one in live], 0 if due else 0.2)
            for worker in live:
                if worker.pipe in ready and not worker.ended:
                    yield from worker.hear()
            live = [worker for worker in live if not worker.ended]
        for job in [*(worker.job for worker in live), *queue]:
            yield job, _LATE
    finally:
        for worker in live:
            worker.stop()
