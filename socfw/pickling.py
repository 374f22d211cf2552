"""Pickles for workers.

Pickling names a class or a function that can be imported, and so loses whatever the caller changed after
importing it. A second copy therefore carries the user's modules by value, for when the first is found wanting.
"""

import sys
import threading
from typing import Any

from .errors import SocfwError

# cloudpickle's list of modules to send by value is shared by all threads.
_registry = threading.Lock()
_NOT_THE_USERS = ("__main__", "socfw", "abc", "builtins", "typing")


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


def copies_of(job: Any, modules: set[str]) -> tuple[bytes, ...]:
    """To be tried in turn. `modules` names those that the job's code comes from."""
    import cloudpickle

    try:
        by_name = cloudpickle.dumps(job)
    except Exception as error:
        raise SocfwError(f"The problem or a method cannot be sent to workers: {error}") from error
    by_value = _by_value(job, {name for name in modules if name.partition(".")[0] not in _NOT_THE_USERS})
    return (by_name,) if by_value is None or by_value == by_name else (by_name, by_value)
