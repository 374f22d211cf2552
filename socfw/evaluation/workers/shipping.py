"""Sends a job to a worker, which proves that it has the caller's problem and methods before it runs anything.

Pickling names a class or a function that can be imported, and so loses whatever the caller changed after
importing it. A second copy therefore carries the user's modules by value, for when the first is found wanting.
"""

import pickle
import sys
import threading
from typing import Any, NamedTuple

from ...errors import SocfwError
from .digest import Digester

# cloudpickle's list of modules to send by value is shared by all threads.
_registry = threading.Lock()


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


def _by_value(job: Any, names: set[str]) -> bytes | None:
    import cloudpickle

    with _registry:
        modules = [
            sys.modules[name] for name in names - cloudpickle.list_registry_pickle_by_value() if name in sys.modules
        ]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(job)
        except Exception:
            return None  # the first copy may well do
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


def pack(job: Any) -> Parcel:
    import cloudpickle

    digester = Digester()
    digests = _digests(job, digester)
    digester([job.model.problem])  # finds the modules that a traced problem reads
    try:
        by_name = cloudpickle.dumps(job)
    except Exception as error:
        raise SocfwError(f"The problem or a method cannot be sent to workers: {error}") from error
    by_value = _by_value(job, digester.modules - {"__main__"})
    return Parcel((by_name,) if by_value in (None, by_name) else (by_name, by_value or b""), digests)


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
