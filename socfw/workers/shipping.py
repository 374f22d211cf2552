"""Sends a job to a worker, which proves that it has the caller's settings before it runs anything."""

import pickle
from contextlib import suppress
from typing import Any, NamedTuple

from ..errors import SocfwError
from ..pickling import copies_of
from .digest import Digester, Opaque, digests

_OPTIONS = "n_jobs and client"


class Parcel(NamedTuple):
    """Pickles of one job with its settings, to be tried in turn, and the digest of each setting."""

    copies: tuple[bytes, ...]
    digests: dict[str, str]


def pack(job: Any) -> Parcel:
    settings, digester = job.settings() | {"problem": job.model}, Digester()
    with suppress(Opaque):
        digester([job.model.problem])  # only to find the modules that a traced problem reads
    found = digests(settings, _OPTIONS, digester.modules)
    return Parcel(copies_of((job, settings), digester.modules), found)


def unpack(parcel: Parcel) -> Any:
    for content in parcel.copies:
        try:
            job, settings = pickle.loads(content)
            found = digests(settings, _OPTIONS)
        except Exception as error:
            fault = f"could not rebuild the study ({type(error).__name__}: {error})"
            continue
        if not (changed := [name for name, digest in parcel.digests.items() if found[name] != digest]):
            return job
        fault = f"does not see the same {' and '.join(changed)} as this process"
    raise SocfwError(
        f"A worker {fault}. Something was changed after it was imported, or the worker has other code. Keep "
        "parameters on the instance, as self.cap = cap, or run with n_jobs=1."
    )
