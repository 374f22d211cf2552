"""Sends a job to a worker, which proves that it has the caller's problem and methods before it runs anything."""

import pickle
from typing import Any, NamedTuple

from ...errors import SocfwError
from ...pickling import copies_of
from .digest import Digester


class Parcel(NamedTuple):
    """Pickles of one job, to be tried in turn, and the digest of each of its parts."""

    copies: tuple[bytes, ...]
    digests: dict[str, str]


def _digests(job: Any, digester: Digester) -> dict[str, str]:
    """Of the parts that can hold a user's code. The rest is data, which pickling keeps whole."""
    parts = {
        "problem": "model",
        "methods": "contenders",
        "truth": "truth",
        "true process": "world",
        "evaluator": "evaluator",
    }
    return {title: digester([getattr(job, name, None)]) for title, name in parts.items()}


def pack(job: Any) -> Parcel:
    digester = Digester()
    digests = _digests(job, digester)
    digester([job.model.problem])  # finds the modules that a traced problem reads
    return Parcel(copies_of(job, digester.modules), digests)


def unpack(parcel: Parcel) -> Any:
    for content in parcel.copies:
        try:
            job = pickle.loads(content)
            found = _digests(job, Digester())
        except Exception as error:
            fault = f"could not rebuild the study ({type(error).__name__}: {error})"
            continue
        if not (changed := [name for name, digest in parcel.digests.items() if found.get(name) != digest]):
            return job
        fault = f"does not see the same {' and '.join(changed)} as this process"
    raise SocfwError(
        f"A worker {fault}. Something was changed after it was imported, or the worker has other code. Keep "
        "parameters on the instance, as self.cap = cap, or run with n_jobs=1."
    )
