"""The growth model's parameters, which both sides share."""

import numpy as np

ALPHA, DISCOUNT = 1 / 3, 0.95
STEADY = (ALPHA * DISCOUNT) ** (1 / (1 - ALPHA))
CAPITAL = STEADY / 2 + 1e-5 * np.arange(17820)
PRODUCTIVITY = np.array([0.9792, 0.9896, 1.0, 1.0106, 1.0212])
MATRIX = np.diag([0.9727, 0.9806, 0.9837, 0.9806, 0.9727])
MATRIX += np.diag([0.0273, 0.0153, 0.0082, 0.0041], 1) + np.diag([0.0041, 0.0082, 0.0153, 0.0273], -1)
MATRIX /= MATRIX.sum(axis=1, keepdims=True)
OUTPUT = PRODUCTIVITY[:, None] * CAPITAL**ALPHA
