"""What a SciPy distribution, frozen or of the newer classes, says of its quantiles and its mean."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import SocfwError

# So far out, in interquartile ranges, only a power law has any density left.
_FAR = np.array([1e40, 1e80])
# Without a density, a tail is measured at these chances: far out, but where SciPy's quantiles are still sharp.
_TAIL_CHANCES = (1e-5, 1e-7)
# A tail whose quantiles grow as 1 / chance has no mean. This allows for rounding in measuring that.
_NO_MEAN = 0.999
# A mean that SciPy fails to give is found by quadrature, if the tail's index is below this.
_SURELY_A_MEAN = 0.9
# Threads that save and restore the warning filters out of turn would leave them changed.
_filters = threading.RLock()


def quantile(distribution: Any, side: int, chances: Any) -> Array:
    """The points with these chances beyond them: below for side -1, above for side 1."""
    below, above = ("ppf", "isf") if hasattr(distribution, "ppf") else ("icdf", "iccdf")
    return np.asarray(getattr(distribution, above if side > 0 else below)(chances), dtype=float)


def is_discrete(distribution: Any) -> bool:
    if hasattr(distribution, "ppf"):
        return hasattr(distribution, "pmf")
    # The newer classes all have a pmf, which on a truncated one never returns, and their base is not public.
    return any(kind.__name__ == "DiscreteDistribution" for kind in type(distribution).__mro__)


def unshifted(distribution: Any) -> tuple[Any, float]:
    """A frozen count without its `loc`, and that. Its pmf is zero wherever rounding spoils x - loc."""
    family = getattr(distribution, "dist", None)
    if family is None:
        return distribution, 0.0
    shapes, options = distribution.args[: family.numargs], dict(distribution.kwds)
    shift = options.pop("loc", (*distribution.args[family.numargs :], 0.0)[0])
    return family(*shapes, **options) if shift else distribution, float(shift)


@contextmanager
def quietly() -> Iterator[None]:
    """SciPy warns of integrals that do not converge. Their results are checked here instead."""
    from scipy.integrate import IntegrationWarning

    with _filters, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", IntegrationWarning)
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


def tail_index(distribution: Any, side: int, chance: float) -> float:
    """g, where the quantiles grow as chance^-g. Differences make it independent of the location."""
    far, middle, near = quantile(distribution, side, chance * np.array([1, 10, 100]))
    index = np.log10((far - middle) / (middle - near))
    return float(index) if np.isfinite(index) else 0.0


def _far_index(distribution: Any, side: int) -> float:
    """The tail's index from the density where it has one far out, else from the quantiles."""
    discrete = is_discrete(distribution)
    scale = 1.0 if discrete else float(quantile(distribution, 1, 0.25) - quantile(distribution, -1, 0.25))
    try:
        near, far = (distribution.logpmf if discrete else distribution.logpdf)(side * scale * _FAR)
    except (ArithmeticError, ValueError, TypeError, AttributeError):
        near = far = np.nan
    if np.isfinite([near, far]).all() and far < near:
        power = (near - far) / np.log(_FAR[1] / _FAR[0])
        return float(1 / (power - 1)) if power > 1 else np.inf
    return 0.0 if discrete else min(tail_index(distribution, side, chance) for chance in _TAIL_CHANCES)


def checked_mean(distribution: Any, title: str) -> float:
    """The mean that SciPy states, or NaN if there is one but SciPy fails to find it.

    A finite answer proves nothing: SciPy's numerical integral of a symmetric Cauchy density is 0.
    """
    if hasattr(distribution, "components"):
        return float(np.dot(distribution.weights, [checked_mean(part, title) for part in distribution.components]))
    with quietly():
        ends = distribution.support() if hasattr(distribution, "support") else (-np.inf, np.inf)
        index = max([_far_index(distribution, side) for side, end in zip((-1, 1), ends) if np.isinf(end)], default=0)
        mean = float(distribution.mean()) if index < _NO_MEAN else np.inf
    if np.isinf(mean) or (np.isnan(mean) and (index > _SURELY_A_MEAN or is_discrete(distribution))):
        raise _no_mean(title)
    return mean


def check_joint_mean(distribution: Any, title: str) -> None:
    """Raise for a multivariate distribution that says it has no mean."""
    mean = getattr(distribution, "mean", 0.0)
    with quietly():
        mean = mean() if callable(mean) else mean
    student = hasattr(distribution, "loc") and getattr(distribution, "df", np.inf) <= 1
    if student or mean is None or not np.isfinite(mean).all():
        raise _no_mean(title)


def _no_mean(title: str) -> SocfwError:
    return SocfwError(
        f"The distribution of {title} has no finite mean, so expected values are undefined. Give it a lighter "
        "tail, or cut the tail off, as scipy.stats.truncate does."
    )
