"""Runs a study's tasks here, on joblib or on Dask, and keeps finished ones in a checkpoint."""

import threading
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any, Protocol

from .. import interrupts, threads
from ..errors import SocfwError
from ..model.model import Model
from ..progress import progress_bar, working
from .checkpoint import Checkpoint
from .shipping import Parcel, pack, unpack

Task = tuple[int, ...]
_local = threading.local()


class Job(Protocol):
    model: Model

    @property
    def thread_safe(self) -> bool:
        """Whether tasks may run side by side on one copy of the job."""

    def run(self, task: Task) -> Any:
        """A result made of JSON's types that depends on the task alone, not on who runs it or when."""

    def settings(self) -> dict[str, Any]:
        """Everything that the results depend on. A checkpoint and a worker must each see the same.

        A checkpoint of version 1 or 2 is compared only on the names that it holds. So a released name keeps its
        value, and anything further takes a new name. Under "problem", only version 1 reads it: `model` stands in.
        """


def _work(parcel: Parcel, task: Task) -> tuple[Task, Any]:
    """Runs on a worker. Each thread unpacks its own copy of the job, since solvers hold state."""
    from threadpoolctl import threadpool_limits

    if getattr(_local, "parcel", None) != parcel:
        _local.job, _local.parcel = unpack(parcel), parcel
    with threads.single_threaded(), threadpool_limits(1):
        return task, _local.job.run(task)


def _in_threads(job: Job, tasks: list[Task]) -> Iterator[tuple[Task, Any]]:
    """Small solves are part Python and part kernel, so a second thread pays and a third would not."""

    stop = threading.Event()

    def work(task: Task) -> tuple[Task, Any]:
        with threads.single_threaded(), interrupts.following(stop):
            return task, job.run(task)

    with ThreadPoolExecutor(2) as pool:
        try:
            yield from pool.map(work, tasks)
        finally:
            stop.set()  # the pool waits for any task that has begun


def _results(job: Job, tasks: list[Task], n_jobs: int | None, client: Any) -> Generator[tuple[Task, Any], None, None]:
    if client is None and n_jobs is None and threads.count() > 1 and job.thread_safe:
        yield from _in_threads(job, tasks)
        return
    if not tasks or (client is None and n_jobs in (None, 1)):
        yield from ((task, job.run(task)) for task in tasks)
        return
    parcel = pack(job)
    if client is None:
        from joblib import Parallel, delayed

        yield from Parallel(n_jobs, return_as="generator_unordered")(delayed(_work)(parcel, task) for task in tasks)
        return
    from distributed import as_completed

    # Each task carries the job, so that losing a worker loses nothing that cannot be run again.
    futures = [client.submit(_work, parcel, task, pure=False) for task in tasks]
    try:
        for future in as_completed(futures, loop=client.loop):
            yield future.result()
    finally:
        client.cancel(futures)


def opened(checkpoint: Any, job: Job) -> Checkpoint | None:
    """For a study that calls `run` several times: its settings are then digested once, before any code has run."""
    if checkpoint is None or isinstance(checkpoint, Checkpoint):
        return checkpoint
    return Checkpoint(checkpoint, job.settings(), job.model)


def run(
    job: Job, tasks: Sequence[Task], title: str, *, n_jobs: Any, client: Any, checkpoint: Any, progress: bool
) -> list[Any]:
    """The results, in the order of `tasks`. A task ends in (start, stop), which sizes it for the progress bar."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, int | None) or n_jobs == 0:
        raise SocfwError(f"n_jobs must be a number of processes, or -1 for every core; got {n_jobs!r}.")
    if client is not None and (n_jobs not in (None, 1) or not hasattr(client, "submit")):
        raise SocfwError("client must be a dask.distributed.Client, given without n_jobs.")
    log = opened(checkpoint, job)
    done = log.finished if log else {}
    with working(title), progress_bar(title, sum(task[-1] - task[-2] for task in tasks), progress) as advance:
        advance(sum(task[-1] - task[-2] for task in tasks if task in done))
        left = [task for task in tasks if task not in done]
        with interrupts.watching(), closing(_results(job, left, n_jobs, client)) as results:
            for task, result in results:
                interrupts.check()  # a task that swallowed Ctrl-C may have been cut short
                done[tuple(task)] = result
                if log:
                    log.record(task, result)
                advance(task[-1] - task[-2])
    return [done[task] for task in tasks]
