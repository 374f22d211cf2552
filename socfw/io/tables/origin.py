"""Where a table came from, so that a refusal can give the two lines of pandas that would read it."""

import os
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

from ...errors import SocfwError
from .. import files


@dataclass(frozen=True)
class Origin:
    """`name` is for messages. `handle` is Python that opens the same bytes, with the help of `modules`.

    Whatever comes from the user or the file goes into that Python through `repr`, so it stays text.
    """

    name: str
    handle: str
    output: str
    modules: tuple[str, ...] = ()
    advice: str = ""

    @staticmethod
    def of(source: Any) -> "Origin":
        name = files.title(source)
        if (isinstance(source, str | os.PathLike) and source != "-") or os.path.isfile(name):
            return Origin(name, f"open({name!r}, 'rb')", f"{PurePath(name).stem}-tidy.csv")
        return Origin(name, "open('data', 'rb')", "data-tidy.csv", advice=" First save the input as a file named data.")

    def through(self, module: str, handle: str) -> "Origin":
        return replace(self, handle=handle, modules=(*self.modules, module))

    def refusal(self, cause: str, opening: str, tidied: str, separator: str = ",") -> SocfwError:
        """`opening` is Python that gives `table`, and `tidied` makes of that a table which socfw reads."""
        imports = ", ".join([*dict.fromkeys(self.modules), "pandas as pd"])
        parted = "" if separator == "," else f", sep={separator!r}"
        return SocfwError(
            f"{self.name} {cause}{self.advice} These two lines of pandas write a plain table to {self.output!r}:\n"
            f"import {imports}; table = {opening}\n"
            f"{tidied}.to_csv({self.output!r}, index=False{parted})"
        )
