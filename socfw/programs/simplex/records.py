"""What the simplex kernels read and write. Columns and rows are "items", columns first."""

from typing import NamedTuple

import numpy as np

from ...arrays import Array

# The inverse is dense, so a larger basis is left to the engine.
MOST_BINDING = 640
# As the first item's side: there is no basis yet, so start from the slack one.
UNSET = 3
# In place of a basis's size: there is no inverse. In place of a position: the item has none.
NO_INVERSE = NOWHERE = -1

# A sum that is this share of its terms, or less, is zero but for rounding.
ROUNDING = 2e-13
# An entry of the inverse that cancels to this share of itself is zero. If it was not, the answer's check fails.
CANCELLED = 1e-12
# A limit may be missed by this share of the item's own level. It is so small because a penalty multiplies the miss.
FEASIBLE = 1e-13
# The equations that a fresh inverse solves must hold to this share of their terms, or it is too ill-conditioned.
RESIDUAL = 1e-9
# How often a solve with the inverse is corrected by its own residual, where that is more than rounding.
REFINEMENTS = 2

NO_ITEMS = np.empty(0, np.int64)

BASIS = np.dtype(
    [
        ("size", np.int64),  # of the inverse
        ("updates", np.int64),  # since it was computed afresh
        ("priced", np.bool_),  # whether the prices were computed from it, and not updated
        ("boxed", np.int64),  # how many infinite limits are finite for now
        ("far", np.float64),  # where those are; 0 until it is needed
    ]
)


class Rows(NamedTuple):
    """A matrix in compressed rows. Indices are unsigned, which spares Numba a test for negative ones.

    The rows from `first_dense` on, which are cuts, all have the columns `shared`. `dense` holds them again, by column.
    """

    starts: Array
    columns: Array
    entries: Array
    scales: Array  # 1 / the row's norm
    first_dense: int
    shared: Array
    dense: Array


class LinearProgram(NamedTuple):
    """What all cases share. The limits and sides are by item, and the kernel overwrites them."""

    rows: Rows
    cost: Array
    lower: Array
    upper: Array
    side: Array


class Cases(NamedTuple):
    """The numbers that differ, a row for each case: the limits of the first columns, and of the first rows.

    The state is the very first columns, and its limits replace theirs. `entries` go to `entry_places` in the
    matrix, and `costs` replace the first costs. Either may have no columns.
    """

    state_lower: Array
    state_upper: Array
    column_lower: Array
    column_upper: Array
    row_lower: Array
    row_upper: Array
    entry_places: Array
    entries: Array
    costs: Array
    offsets: Array  # the objective's constant, in one column
    priced: Array = NO_ITEMS  # further items whose prices are wanted


class Answers(NamedTuple):
    """For each case: the optimal value, the columns, and the value's slopes in the state and any `Cases.priced`."""

    values: Array
    points: Array
    slopes: Array


class Work(NamedTuple):
    """Scratch space. Beside a sum, `*_terms` has the sum of its terms' sizes."""

    basis: Array  # one BASIS
    basic: Array  # the basic columns
    binding: Array  # the binding rows
    place: Array  # by item, its position in `basic` or in `binding`
    inverse: Array  # of the scaled binding rows on the basic columns
    inverse_terms: Array
    level: Array  # by column, its value at the point
    level_terms: Array
    resting: Array  # by item, where it is held if its side is FREE
    activity: Array  # by row, its value at the point
    price: Array  # by item, its reduced cost
    change: Array  # by item, how fast it moves the item that leaves the basis
    form_terms: Array
    vector: Array  # by binding row, a multiplier
    vector_terms: Array
    sides: Array  # by binding row, a right-hand side
    sides_terms: Array
    direction: Array  # by basic column, how fast the item that enters moves it
    moved: Array  # by item, how far it flipped; zero between pivots
    touched: Array  # the held items that move the one that leaves
    candidates: Array  # those that may enter the basis
    ratios: Array  # for each of those, its price over its change
    boxed: Array  # the items with an infinite limit that is finite for now


def new_work(width: int, height: int) -> Work:
    most, items = max(min(width, height, MOST_BINDING), 1) + 1, width + height
    by_name = {
        "basis": np.array([(NO_INVERSE, 0, False, 0, 0.0)], BASIS),
        "activity": np.empty(height),
        "boxed": np.empty(2 * items, np.int64),
    }
    for names, shape, kind in (
        ("basic binding", (most,), np.uint32),
        ("place touched candidates", (items,), np.int64),
        ("inverse inverse_terms", (most, most), float),
        ("level level_terms form_terms", (width,), float),
        ("price change ratios", (items,), float),
        ("vector vector_terms sides sides_terms direction", (most,), float),
    ):
        by_name |= {name: np.empty(shape, kind) for name in names.split()}
    return Work(moved=np.zeros(items), resting=np.zeros(items), **by_name)
