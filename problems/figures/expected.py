"""Expected out-of-sample values of ROSP (one unit, C = x^2 / 2) over many sample sets, by Lemma 12.4."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from numba import njit
from scipy import stats

from ..rosp_exact import tail

_NEGLIGIBLE = 1e-13  # the chance of a price beyond the highest that is tabulated

DISCOUNT = 0.99
_SIZES = [1, 2, 3, 4, 5, 6, 8, 10, 11, 12, 15, 20]
# The distribution and the sample sizes of Figures 1 to 5.
FIGURES = {
    "triangular(0,1.5,1.5)": (stats.triang(1, 0, 1.5), _SIZES),
    "triangular(0.5,0.5,2)": (stats.triang(0, 0.5, 1.5), _SIZES),
    "triangular(0,0,3)": (stats.triang(0, 0, 3), _SIZES),
    "exponential(1)": (stats.expon(), _SIZES),
    "lognormal(-0.5,1)": (stats.lognorm(1, scale=np.exp(-0.5)), [*_SIZES, 30, 40, 50, 60, 70, 100]),
}
_TABLE = 2**16


@njit(cache=True, nogil=True, error_model="numpy")
def _integrate(sets: np.ndarray, stock: np.ndarray, widths: np.ndarray, top: float, table: np.ndarray) -> np.ndarray:
    """Each row of `sets` ascends. `table` has P(P > p) and E[P; P > p] at p = top * (k / size)^2."""
    values, count = np.zeros(len(sets)), sets.shape[1]
    for row in range(len(sets)):
        used, total = 1, sets[row, count - 1]
        for k in range(len(stock)):
            # The acceptable price falls as the stock rises, so the samples above it only grow in number.
            while True:
                price = (DISCOUNT * total - stock[k] * count) / ((1 - DISCOUNT) * count + DISCOUNT * used)
                if used == count or sets[row, count - 1 - used] <= price:
                    break
                total += sets[row, count - 1 - used]
                used += 1
            place = min(np.sqrt(max(price, 0.0) / top), 1.0) * (len(table) - 2)
            cell, share = int(place), place - int(place)
            survival = (1 - share) * table[cell, 0] + share * table[cell + 1, 0]
            upper_mean = (1 - share) * table[cell, 1] + share * table[cell + 1, 1]
            values[row] += widths[k] * (upper_mean - (1 - survival) * stock[k]) / (1 - DISCOUNT + DISCOUNT * survival)
    return values


class Integral:
    """SDP's and MPC's out-of-sample values under one true distribution, for rows of samples."""

    def __init__(self, truth: Any, *, midpoints: int | None = None) -> None:
        self.top = float(truth.isf(_NEGLIGIBLE))
        self.table = np.column_stack(tail(truth, self.top * (np.arange(_TABLE + 2) / _TABLE) ** 2))
        if midpoints:
            self.stock, self.widths = (np.arange(midpoints) + 0.5) / midpoints, np.full(midpoints, 1 / midpoints)
        else:
            nodes, weights = np.polynomial.legendre.leggauss(64)
            self.stock, self.widths = (nodes + 1) / 2, weights / 2

    def __call__(self, sets: np.ndarray) -> list[np.ndarray]:
        beliefs = (np.sort(sets, axis=1), sets.mean(axis=1, keepdims=True))
        return [_integrate(believed, self.stock, self.widths, self.top, self.table) for believed in beliefs]


def expected_table(name: str, sets: int, seed: int = 0, *, midpoints: int | None = None) -> pd.DataFrame:
    truth, sizes = FIGURES[name]
    integral = Integral(truth, midpoints=midpoints)

    def row(size: int) -> list[Any]:
        rng = np.random.default_rng([seed, list(FIGURES).index(name), size])
        sdp, mpc = integral(truth.rvs((sets, size), random_state=rng))
        return [name, size, *(x for v in (sdp, mpc, sdp - mpc) for x in (v.mean(), v.std(ddof=1) / np.sqrt(sets)))]

    columns = ["distribution", "n_samples", "sdp", "sdp_se", "mpc", "mpc_se", "sdp_minus_mpc", "difference_se"]
    with ThreadPoolExecutor(2) as pool:
        return pd.DataFrame(list(pool.map(row, sizes)), columns=columns)
