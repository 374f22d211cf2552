"""A study's finished tasks on disk: a header line, then one line of JSON for each task."""

import json
import os
from pathlib import Path
from typing import Any

from ...errors import SocfwError
from ...model.model import Model
from . import digest_v1
from .digest import digest

_FORMAT, _VERSION = "socfw-checkpoint", 2


class Checkpoint:
    """Opens or starts the file. A line cut short by a kill is dropped; nothing else is ever rewritten."""

    def __init__(self, path: Any, settings: dict[str, Any], model: Model) -> None:
        self.path = Path(path)
        # The model stands in for its fingerprint, whose values may differ in the last digit between machines.
        digests = {name: digest(value) for name, value in (settings | {"problem": model}).items()}
        header = {"format": _FORMAT, "version": _VERSION, "settings": digests}
        self.finished: dict[tuple[int, ...], Any] = {}
        try:
            content = self.path.read_bytes() if self.path.exists() else b""
            if b"\n" not in content and json.dumps(header).encode().startswith(content):
                self.path.write_text(json.dumps(header) + "\n")
                return
            *lines, partial = content.split(b"\n")
            self._read(lines, digests, settings)
            if partial:
                os.truncate(self.path, len(content) - len(partial))
        except OSError as error:
            raise SocfwError(f"The checkpoint {self.path} cannot be used: {error.strerror}.") from error

    def _read(self, lines: list[bytes], digests: dict[str, str], settings: dict[str, Any]) -> None:
        try:
            header = json.loads(lines[0])
            if header["format"] != _FORMAT:
                raise ValueError
            if header["version"] > _VERSION:
                raise SocfwError(f"The checkpoint {self.path} is from a newer socfw. Upgrade to resume it.")
            if header["version"] == 1:
                digests = digest_v1.digests(settings)
            if changed := [name for name, digest in header["settings"].items() if digests.get(name) != digest]:
                raise SocfwError(
                    f"The checkpoint {self.path} was made with different settings ({', '.join(changed)}). "
                    "Restore them, or give another path."
                )
            for entry in map(json.loads, lines[1:]):
                self.finished[tuple(entry["task"])] = entry["result"]
        except (ValueError, KeyError, IndexError, TypeError):
            raise SocfwError(f"{self.path} is not a socfw checkpoint, or is damaged. Give another path.") from None

    def record(self, task: tuple[int, ...], result: Any) -> None:
        with self.path.open("a") as file:
            file.write(json.dumps({"task": list(task), "result": result}) + "\n")
            file.flush()
            os.fsync(file.fileno())
