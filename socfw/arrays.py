"""The type that nearly every signature needs, the one tolerance that belongs to no module, and arrays that grow."""

from typing import TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray
TINY = 1e-300  # guards a division by zero, and changes no other quotient


def with_room(array: Array, size: int) -> Array:
    """The array, or a longer one that begins with it, whose last axis holds at least `size`. It grows by doubling."""
    if array.shape[-1] >= size:
        return array
    longer = np.empty((*array.shape[:-1], max(size, 2 * array.shape[-1])), array.dtype)
    longer[..., : array.shape[-1]] = array
    return longer


def lengthened(array: Array, more: int) -> Array:
    """The array with more rows, which are not set. It leaves room for further ones, so `array` must be no view but
    one of its own.
    """
    count, room = len(array), array.base
    if room is None or len(room) < count + more or room.shape[1:] != array.shape[1:]:
        room = np.empty((2 * (count + more) + 8, *array.shape[1:]), array.dtype)
        room[:count] = array
    return room[: count + more]
