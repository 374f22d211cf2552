"""The type that nearly every signature needs, and the one tolerance that belongs to no module."""

from typing import TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray
TINY = 1e-300  # guards a division by zero, and changes no other quotient
