"""Keeps the searches of recent stages, for a problem that is solved again with other data or options."""

import threading

import numpy as np

from ..model.model import Model
from ..model.stored_graphs import to_table
from .box import BoxSearch

_MOST_KEPT = 64
_kept: dict[tuple[object, ...], BoxSearch] = {}
_lock = threading.Lock()


def box_search(model: Model, node: int, avoid_undefined: bool) -> BoxSearch:
    """The problem is traced afresh each time. Only what follows from the very same expressions and bounds is kept."""
    stage = model.stages[node]
    if node >= _MOST_KEPT or (table := to_table([stage.total, *stage.terms])) is None:
        return BoxSearch(model, node, avoid_undefined)
    layouts = model.states, model.noises, model.controls
    declared = np.concatenate([part for layout in layouts for part in (layout.lower, layout.upper, layout.integer)])
    shape = tuple(layout.size for layout in layouts), tuple(equal for _, equal in stage.rows)
    key = table.tobytes(), declared.tobytes(), shape, avoid_undefined
    with _lock:
        kept = _kept.pop(key, None) or BoxSearch(model, node, avoid_undefined).without_model()
        _kept[key] = kept
        if len(_kept) > _MOST_KEPT:
            del _kept[next(iter(_kept))]
    return kept.with_model(model, node)


box_search.of_one_stage = True  # type: ignore[attr-defined]
