"""Passes on a Dask cluster. While the trainer makes an iteration, each worker makes one too, from the same cuts.

A task is a pure function of the cuts and a seed, and its cuts are merged in the tasks' order. So the result depends
on the number of tasks alone, and Dask repeats the task of a lost worker elsewhere with nothing lost.
"""

import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ... import threads
from ...ambiguity.base import Belief
from ...arrays import Array
from ...errors import SocfwError, collect_warnings
from ...model.model import Model
from ...pickling import copies_of
from .checkpoint import changes, describe
from .feasibility import Unsolved
from .packing import no_cuts
from .training import Trainer


class Task(NamedTuple):
    """Of each node's cuts, only those in use are sent."""

    first_bounds: Array
    sizes: Array
    in_use: list[tuple[Array, Array]]  # optimality cuts, and feasibility cuts
    tolerance: float
    negligible: float
    seed: list[int]


class PassResult(NamedTuple):
    """Cuts as (node, state, value, slope), and the (node, state)s from which the worker found no way on."""

    cuts: list[tuple[int, Array, float, Array]]
    infeasible: list[tuple[int, Array]]


@lru_cache(maxsize=2)
def _opened(copies: tuple[bytes, ...]) -> tuple[Model, list[Belief]]:
    for content in copies:
        try:
            model, beliefs, record = pickle.loads(content)
            if not (fault := changes(model, beliefs, record)):
                return model, beliefs
            fault = f"differs in {fault}"
        except Exception as error:
            fault = f"could not be rebuilt ({type(error).__name__}: {error})"
    raise SocfwError(
        f"On a worker the problem {fault}. Keep parameters on the instance, as self.cap = cap, and give the workers "
        "the same code; or leave client out."
    )


def one_pass(copies: tuple[bytes, ...], task: Task) -> PassResult:
    model, beliefs = _opened(copies)
    cuts, result = no_cuts(model, task.first_bounds, task.sizes.copy()), PassResult([], [])
    for held, (table, feasibility) in zip(cuts, task.in_use):
        held.whole, held.log = False, result.cuts
        held.restore(held.arrays() | {"table": table, "loaded": np.ones(len(table), bool), "feasibility": feasibility})
    trainer = Trainer(model, beliefs, cuts, np.random.default_rng(task.seed), task.tolerance)
    trainer.backward.negligible = task.negligible
    with threads.single_threaded(), collect_warnings(), suppress(Unsolved):  # the trainer meets any failure itself
        for node, state in reversed(trainer.forward.run(trainer.schemes[0])[0]):
            if trainer.backward.improve(node, state) == np.inf:
                result.infeasible.append((node, state))
    return result


class Workers:
    """`count` tasks go with each iteration: by default one for each worker that the client has now."""

    def __init__(self, client: Any, count: int | None, model: Model, beliefs: Sequence[Belief]) -> None:
        if getattr(client, "status", "running") != "running":
            raise SocfwError(f"The Dask client is {client.status}. Give one that is running.")
        self.client, self.count = client, count or len(client.nthreads())
        if not self.count:
            raise SocfwError("The Dask client has no workers. Wait for them, or say how many to expect with jobs=.")
        modules = {kind.__module__ for kind in type(model.problem).__mro__}
        self._copies = copies_of((model, list(beliefs), describe(model, beliefs)), modules)
        self._pending: list[Any] = []

    def begin(self, trainer: Trainer, seed: list[int]) -> None:
        cuts = trainer.cuts
        in_use = [(held.table[held.loaded], held.feasibility) for held in cuts]
        first_bounds = np.array([held.first_bound for held in cuts])
        task = Task(first_bounds, cuts[0].sizes, in_use, trainer.tolerance, trainer.backward.negligible, seed)
        # As bytes, so that Dask neither searches them for futures nor sends them after the trainer has changed them.
        parcels = [pickle.dumps((self._copies, task._replace(seed=[*seed, k]))) for k in range(self.count)]
        with _watching():
            self._pending = [self.client.submit(_run, parcel, pure=False) for parcel in parcels]

    def merge(self, trainer: Trainer) -> None:
        with _watching():
            results = self.client.gather(self._pending)
        for result in results:
            for node, *cut in result.cuts:
                trainer.cuts[node].offer(*cut, trainer.backward.negligible)
            # A feasibility cut is found again here, so that it can be traced to the constraints behind it.
            with suppress(Unsolved):
                trainer.backward.run(result.infeasible[::-1])


class WorkersLost(SocfwError):
    """The cluster as a whole has failed. The cuts so far still hold."""


@contextmanager
def _watching() -> Iterator[None]:
    try:
        yield
    except SocfwError:
        raise
    except Exception as error:
        raise WorkersLost(f"The cluster failed ({type(error).__name__}: {error})") from error


def _run(content: bytes) -> PassResult:
    return one_pass(*pickle.loads(content))
