"""Keeps a training run's cuts in a file, so that the same call goes on from them after a kill."""

import io
import os
import time
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...ambiguity.base import Belief
from ...arrays import Array
from ...errors import SocfwError
from ...model.fingerprint import differences, take_fingerprint
from ...model.model import Model
from ...writing import write_atomically
from .packing import unpack

FORMAT, VERSION = "socfw-training", 1
# It is written this often, in seconds, but never for more than this share of the time.
_EVERY, _MOST_SHARE = 5.0, 0.02
_SAME = 1e-12  # a process that is fitted on another machine differs by rounding
# Relative and absolute tolerances for chances. Those that a set searches for are only as good as its solver.
_SAME_GIVEN, _SAME_SEARCHED = (1e-9, 1e-15), (1e-5, 1e-8)


def _parts(beliefs: Sequence[Belief]) -> list[Belief]:
    return [part for belief in beliefs for part in (belief, belief.onward, belief.opening) if part]


def _beliefs_record(beliefs: Sequence[Belief]) -> dict[str, Array]:
    """Their atoms, and how they weigh some random costs."""
    parts = _parts(beliefs)
    chances = [part.weigh(np.random.default_rng(0).random((3, len(part.atoms)))).ravel() for part in parts]
    atoms = [np.r_[len(part.atoms), part.atoms.ravel()] for part in parts]
    return {"atoms": np.concatenate(atoms), "chances": np.concatenate(chances)}


def describe(model: Model, beliefs: Sequence[Belief]) -> dict[str, Array]:
    """What cuts are valid for."""
    return take_fingerprint(model, [belief.atoms for belief in beliefs]) | _beliefs_record(beliefs)


def changes(model: Model, beliefs: Sequence[Belief], record: dict[str, Array]) -> str:
    """What differs from that description, or nothing."""
    if changed := differences(model, record):
        return changed
    now = _beliefs_record(beliefs)
    alike = now["atoms"].shape == record["atoms"].shape and np.allclose(now["atoms"], record["atoms"], _SAME, 0.0)
    # Given chances are compared by ratio, since a rare outcome may carry most of the cost.
    searched = any(part.probabilities is None for part in _parts(beliefs))
    alike = alike and np.allclose(now["chances"], record["chances"], *(_SAME_SEARCHED if searched else _SAME_GIVEN))
    return "" if alike else "the data or the method"


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], model: Model, beliefs: Sequence[Belief]) -> None:
        self.path, self.model, self.beliefs = Path(path), model, beliefs
        self._header = {f"problem/{name}": array for name, array in describe(model, beliefs).items()}
        self._header |= {"format": np.array(FORMAT), "version": np.array(VERSION)}
        self._due = 0.0

    def read(self) -> dict[str, Array] | None:
        """The cuts, if there is a file. One that is not this run's is left as it is."""
        if not self.path.exists():
            return None
        if self.path.is_dir():
            raise SocfwError(f"{self.path} is a folder. Name a file for the checkpoint.")
        remedy = "Delete it, or name another file."
        try:
            with np.load(self.path, allow_pickle=False) as archive:
                arrays = dict(archive)
            if arrays["format"] != FORMAT:
                raise ValueError("another format")
            if arrays["version"] > VERSION:
                raise SocfwError(f"{self.path} was written by a newer socfw. Upgrade socfw.")
            changed = changes(self.model, self.beliefs, _under("problem/", arrays))
            if not changed:
                self._check(_under("solver/", arrays))
        except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise SocfwError(f"{self.path} is no checkpoint of SDDP, or is damaged ({error}). {remedy}") from None
        if changed:
            raise SocfwError(
                f"{self.path} holds the cuts of another run: {changed} changed, so they are not valid. {remedy}"
            )
        return _under("solver/", arrays)

    def _check(self, arrays: dict[str, Array]) -> None:
        cuts = unpack(self.model, arrays)
        if arrays["history"].ndim != 2 or not all(np.isfinite(held.table).all() for held in cuts):
            raise ValueError("its history or its cuts are malformed")

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._due

    def write(self, arrays: dict[str, Array]) -> None:
        began, content = time.monotonic(), io.BytesIO()
        np.savez(content, **self._header, **{f"solver/{name}": array for name, array in arrays.items()})  # type: ignore[arg-type]
        write_atomically(self.path, content.getvalue())
        self._due = time.monotonic() + max(_EVERY, (time.monotonic() - began) / _MOST_SHARE)


def _under(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
