"""A study's finished tasks on disk: a header line, then one line of JSON for each task."""

import json
import os
from pathlib import Path
from typing import Any

from ..errors import SocfwError
from ..model.model import Model
from ..writing import cannot_write, write_atomically
from . import digest_v1, digest_v2
from .digest import digests

_FORMAT, _VERSION = "socfw-checkpoint", 3
_OPENING = json.dumps({"format": _FORMAT}).encode()[:-1]


class Checkpoint:
    """Opens or starts the file. A line cut short by a kill is dropped; nothing else is ever rewritten."""

    def __init__(self, path: Any, settings: dict[str, Any], model: Model) -> None:
        if not isinstance(path, str | os.PathLike):
            raise SocfwError(f"checkpoint must be a path, not {type(path).__name__}.")
        self.path = Path(path)
        self.finished: dict[tuple[int, ...], Any] = {}
        try:
            if self.path.exists() and not self.path.is_file():
                raise SocfwError(f"The checkpoint {self.path} cannot be used: it is a folder or a device. Name a file.")
            content = self.path.read_bytes() if self.path.exists() else b""
            if b"\n" not in content and _OPENING.startswith(content[: len(_OPENING)]):
                header = {"format": _FORMAT, "version": _VERSION, "settings": _digests(_VERSION, {}, settings, model)}
                write_atomically(self.path, json.dumps(header).encode() + b"\n")
                return
            *lines, partial = content.split(b"\n")
            self._check(*self._read(lines), settings, model)
            if partial:
                os.truncate(self.path, len(content) - len(partial))
        except OSError as error:
            raise SocfwError(f"The checkpoint {self.path} cannot be used: {error.strerror}.") from error

    def _read(self, lines: list[bytes]) -> tuple[int, dict[str, str]]:
        """Takes in the tasks, and returns the version and the digests."""
        try:
            header = json.loads(lines[0])
            if header["format"] != _FORMAT:
                raise ValueError
            if header["version"] > _VERSION:
                raise SocfwError(f"The checkpoint {self.path} is from a newer socfw. Upgrade to resume it.")
            for entry in map(json.loads, lines[1:]):
                self.finished[tuple(entry["task"])] = entry["result"]
            return header["version"], dict(header["settings"])
        except (ValueError, KeyError, IndexError, TypeError):
            raise SocfwError(f"{self.path} is not a socfw checkpoint, or is damaged. Give another path.") from None

    def _check(self, version: int, kept: dict[str, str], settings: dict[str, Any], model: Model) -> None:
        now = _digests(version, kept, settings, model)
        if changed := [name for name in kept | now if kept.get(name) != now.get(name)]:
            raise SocfwError(
                f"The checkpoint {self.path} was made with different settings ({', '.join(changed)}). "
                "Restore them, or give another path."
            )

    def record(self, task: tuple[int, ...], result: Any) -> None:
        try:
            with self.path.open("a") as file:
                file.write(json.dumps({"task": list(task), "result": result}) + "\n")
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            kept = "The results that it holds are kept, and the same call goes on from them."
            raise SocfwError(f"{cannot_write(f'the checkpoint {self.path}', error)} {kept}") from None


def _digests(version: int, kept: dict[str, str], settings: dict[str, Any], model: Model) -> dict[str, str]:
    """An older file is compared on the settings that it has `kept`, as it was when it was written."""
    if version < _VERSION:
        settings = {name: value for name, value in settings.items() if name in kept or name == "problem"}
    if version == 1:
        return digest_v1.digests(settings)
    # The model stands in for its fingerprint, whose values may differ in the last digit between machines.
    settings = settings | {"problem": model}
    return digest_v2.digests(settings) if version == 2 else digests(settings, "checkpoint")
