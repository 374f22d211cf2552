"""Turns the command line's words into problems, methods, solvers and distributions."""

import ast
import inspect
import re
import sys
from pathlib import Path
from typing import Any

import socfw

from ..errors import SocfwError, suggest
from ..io.registry import import_file, registered_class
from ..io.tables.forecasts import read_forecasts
from ..processes.autoregression import FORMS

SETS = {
    "mean": "MeanConstrained",
    "mean-variance": "MeanVariance",
    "wasserstein": "Wasserstein",
    "chi-squared": "ChiSquared",
    "kullback-leibler": "KullbackLeibler",
    "total-variation": "TotalVariation",
    "cvar": "CVaR",
    "mean-cvar": "MeanCVaR",
}
_SHORT = {"mean-constrained": "mean", "chi2": "chi-squared", "kl": "kullback-leibler", "tv": "total-variation"}
PROCESSES = {"independent": "Independent", "ar": "Autoregression", "markov": "MarkovChain", "forecast": "Forecast"}
PROCESSES |= {"regression": "Regression"}
_SHORT_PROCESSES = {
    "autoregression": "ar",
    "markov-chain": "markov",
    "markovchain": "markov",
    "iid": "independent",
    "none": "independent",
}
SOLVERS = {"grid": "Grid", "sddp": "SDDP", "receding-horizon": "RecedingHorizon", "extensive-form": "ExtensiveForm"}


def assignments(pairs: list[str] | None, *, once: bool = False) -> dict[str, Any]:
    """NAME=VALUE pairs. A value is a number, a list or another Python literal, or else text."""
    found: dict[str, Any] = {}
    for pair in pairs or []:
        name, equals, text = pair.partition("=")
        if not equals or not name.strip():
            raise SocfwError(f"Expected NAME=VALUE, not {pair!r}.")
        try:
            value = ast.literal_eval({"true": "True", "false": "False"}.get(text.strip(), text.strip()))
        except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            value = text
        if name.strip() in found and found[name.strip()] != value and once:
            raise SocfwError(f"{name.strip()} is given twice, with different values.")
        found[name.strip()] = value
    return found


def _construct(kind: Any, given: dict[str, Any], *, settable: bool = False) -> Any:
    """With `settable`, a name that is not an argument may be a public attribute."""
    takes = {} if kind.__init__ is object.__init__ else inspect.signature(kind).parameters
    open_ended = any(p.kind is p.VAR_KEYWORD for p in takes.values())
    for name, value in given.items():
        usual = takes[name].default if name in takes else getattr(kind, name, None)
        if isinstance(usual, int | float) and (not isinstance(value, int | float) and value is not None):
            raise SocfwError(f"{name} must be a number, not {value!r}.")
    try:
        made = kind(**{name: value for name, value in given.items() if name in takes or open_ended})
        attributes = [
            n
            for n in dir(made)
            if settable and not n.startswith("_") and isinstance(getattr(made, n, None), int | float | str)
        ]
        left_over = set() if open_ended else given.keys() - takes.keys()
        for name in left_over:
            if name not in attributes:
                raise SocfwError(
                    f"{kind.__name__} has no parameter {name!r}. {suggest(name, dict.fromkeys([*takes, *attributes]))}"
                )
            setattr(made, name, given[name])
    except SocfwError:
        raise
    except Exception as error:
        raise SocfwError(f"{kind.__name__} could not be made: {type(error).__name__}: {error}") from error
    return made


def problem(spec: str, pairs: list[str] | None) -> Any:
    """A registered name, file.py[:Class], or a StochOptFormat or MSPFormat file, with its --set pairs."""
    parameters = assignments(pairs)
    if spec.lower().endswith((".json", ".json.gz")):
        if parameters:
            raise SocfwError("A StochOptFormat or MSPFormat file has no parameters to --set.")
        if spec.lower().removesuffix(".gz").endswith((".problem.json", ".lattice.json")):
            return socfw.read_mspformat(spec)[0]
        return socfw.read_stochoptformat(spec)[0]
    file, _, name = (spec, "", "") if spec.endswith(".py") else spec.rpartition(":")
    if not file.endswith(".py"):
        return _construct(registered_class(spec), parameters, settable=True)
    return _construct(_class_in_file(file, name), parameters, settable=True)


def _class_in_file(file: str, name: str, base: Any = None) -> type:
    """The subclass of `base`, by default Problem, that has this name; or with no name the file's only one."""
    base = base or socfw.Problem
    if not Path(file).is_file():
        raise SocfwError(f"Cannot read {file}: there is no such file.")
    # Last on the path: the file may import its neighbours, but they must not hide installed packages.
    sys.path.append(str(Path(file).resolve().parent))
    try:
        module = import_file(f"_socfw_user_{base.__name__.lower()}", Path(file))
    except Exception as error:
        raise SocfwError(f"{file} could not be imported: {type(error).__name__}: {error}") from error
    classes = {
        n: c
        for n, c in vars(module).items()
        if isinstance(c, type) and issubclass(c, base) and not c.__module__.startswith("socfw.")
    }
    if not name and len(classes) == 1:
        (name,) = classes
    if name not in classes:
        raise SocfwError(
            f"{file} has no {base.__name__} subclass {name!r}; write file.py:Class. {suggest(name, classes)}"
        )
    return classes[name]


def _numbers(text: str, what: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")] if text.strip() else []
    except ValueError:
        raise SocfwError(f"{what} must be numbers separated by commas, not {text!r}.") from None


def sizes(text: str) -> list[Any]:
    return [int(size) if size.is_integer() else size for size in _numbers(text, "--sample-sizes")]


def _set_and_numbers(spec: str) -> tuple[Any, list[float], bool]:
    """The set's class, its numbers, and whether they are sizes (a radius or tail) rather than a support."""
    name, _, rest = spec.lower().replace("_", "-").partition(":")
    name = _SHORT.get(name, name)
    if name not in SETS:
        raise SocfwError(f"There is no ambiguity set {name!r}. {suggest(name, SETS)}")
    numbers, sized = _numbers(spec.partition(":")[2], f"The size of {name}"), not name.startswith("mean")
    if name == "mean-cvar" and len(numbers) != 2:
        raise SocfwError("mean-cvar needs its weight and its tail, as in mean-cvar:0.5,0.1.")
    if sized and not numbers:
        raise SocfwError(f"{name} needs its {'tail' if name == 'cvar' else 'radius'}, as in {name}:0.1.")
    return getattr(socfw, SETS[name]), numbers, sized


def ambiguity(spec: str) -> Any:
    kind, numbers, sized = _set_and_numbers(spec)
    if sized and len(numbers) > 1:
        raise SocfwError(f"Give one radius, not {spec!r}.")
    return kind(*numbers) if sized or kind is socfw.MeanCVaR else kind(tuple(numbers) or None)


def method(spec: str) -> Any:
    """sdp; mpc[:FORECAST]; dro or doo[:SET[:SIZE]][:moves], where several sizes are cross-validated."""
    if spec.strip().lower().endswith(":moves"):
        plain = method(spec.strip()[: -len(":moves")])
        if not isinstance(plain, socfw.DRO | socfw.DOO):
            raise SocfwError(
                f"The method cannot be {spec!r}. Only dro and doo with one size take :moves, as in dro:cvar:0.5:moves."
            )
        return type(plain)(plain.ambiguity, moves=True)
    name, _, rest = spec.strip().partition(":")
    name = name.lower()
    if name == "sdp" and not rest:
        return socfw.SDP()
    if name == "mpc":
        return socfw.MPC(_numbers(rest, "The forecast") or None)
    if name not in ("dro", "doo"):
        raise SocfwError(f"There is no method {spec!r}. {suggest(name, ['sdp', 'mpc', 'dro', 'doo'])}")
    kind, numbers, sized = _set_and_numbers(rest or "mean")
    if sized and len(numbers) > 1:
        return socfw.CrossValidated(kind, numbers, optimistic=name == "doo")
    return (socfw.DRO if name == "dro" else socfw.DOO)(ambiguity(rest or "mean"))


def known(words: list[str] | None) -> dict[str, int | None]:
    """COLUMN or COLUMN:ROWS."""
    pairs = [word.rpartition(":") for word in words or []]
    return dict(
        (name, int(rows)) if colon and rows.strip().isdigit() else (name + colon + rows, None)
        for name, colon, rows in pairs
    )


def require_regression(known_words: list[str] | None, specs: list[str | None]) -> None:
    if known_words and not any("regression" in (spec or "").lower() for spec in specs):
        raise SocfwError("Only a regression reads the --known columns. Give --process regression too.")


def process(spec: str, usual_season: Any = None, known_words: list[str] | None = None) -> Any:
    """An unfitted process. It takes `usual_season` unless it names a season, or `none`."""
    file, _, name = (spec, "", "") if spec.endswith(".py") else spec.rpartition(":")
    if file.endswith(".py"):
        return _construct(_class_in_file(file, name, socfw.Process), {})
    name, _, rest = spec.strip().partition(":")
    name = _SHORT_PROCESSES.get(name.lower(), name.lower())
    if name not in PROCESSES:
        raise SocfwError(f"There is no process {name!r}. {suggest(name, PROCESSES)}")
    if name == "regression":
        if rest and not rest.strip().isdigit():
            raise SocfwError(
                f"The process cannot be {spec!r}. Write regression, or with the rows to forecast, regression:48."
            )
        cycle = usual_season if isinstance(usual_season, int) else None
        return socfw.Regression(known=known(known_words), horizon=int(rest) if rest else None, cycle=cycle)
    if name == "forecast":
        if not rest:
            raise SocfwError("forecast needs a lag in rows or a file of forecasts, as forecast:24 or forecast:FILE.")
        return socfw.Forecast(int(rest) if rest.isdigit() else read_forecasts(rest))
    words = [word.strip().lower() for word in rest.split(":") if word.strip()]
    numbers = [int(word) for word in words if word.isdigit()]
    forms = [word for word in words if word in FORMS and name == "ar"]
    seasons: list[Any] = [word for word in words if not word.isdigit() and word not in forms]
    counted = name != "independent"
    seasons, numbers = seasons + numbers[counted:], numbers[:counted]
    if len(seasons) > 1 or len(forms) > 1 or (name == "markov" and not numbers):
        raise SocfwError(
            f"The process cannot be {spec!r}. Write it as ar:2:hour:log, markov:5:month or independent:hour."
        )
    season = usual_season if not seasons else None if seasons == ["none"] else seasons[0]
    return getattr(socfw, PROCESSES[name])(*numbers, season=season, **dict(zip(["form"], forms)))


def methods(specs: list[str] | None, usual_season: Any = None, known_words: list[str] | None = None) -> dict[str, Any]:
    words = [word.strip() for spec in specs or ["sdp", "mpc"] for word in re.split(r",(?=\s*[A-Za-z])", spec)]
    found: dict[str, Any] = {}
    for word in words:
        rule, _, own = word.partition("@")
        found[word[:3].upper() + word[3:]] = (
            (method(rule), process(own, usual_season, known_words)) if own else method(rule)
        )
    return found


def solver(owner: Any, name: str | None, pairs: list[str] | None, points: int | None, seed: int, progress: bool) -> Any:
    """The solver that the options name, which may be the problem's own; None leaves the choice to `solve`."""
    given = assignments(pairs) | ({} if points is None else {"points": points})
    if name is None and given and points is None:
        raise SocfwError("--solver-set changes an option of one solver, so name that solver with --solver.")
    if name is None and not given:
        return None
    name = (name or "grid").lower().replace("_", "-")
    name = next((full for full in SOLVERS if name in (full.split("-")[0], full.replace("-", ""))), name)
    if name in owner.solvers() and not given:
        return owner.solvers()[name]
    if name not in SOLVERS:
        raise SocfwError(
            f"There is no solver {name!r} with those options. {suggest(name, [*SOLVERS, *owner.solvers()])}"
        )
    return _construct(
        getattr(socfw, SOLVERS[name]), ({"seed": seed, "progress": progress} if name == "sddp" else {}) | given
    )


def distribution(spec: str) -> Any:
    """The SciPy distribution for --truth, such as "lognormal(-0.5,1)"."""
    import numpy as np
    from scipy import stats

    makers: dict[str, Any] = {
        "exponential(mean)": lambda mean=1.0: stats.expon(scale=mean),
        "lognormal(mu,sigma)": lambda mu=-0.5, sigma=1.0: stats.lognorm(sigma, scale=np.exp(mu)),
        "normal(mean,sd)": lambda mean, sd: stats.norm(mean, sd),
        "uniform(low,high)": lambda low, high: stats.uniform(low, high - low),
        "triangular(low,mode,high)": lambda low, mode, high: stats.triang((mode - low) / (high - low), low, high - low),
    }
    name, _, rest = spec.strip().lower().partition("(")
    try:
        (maker,) = [make for form, make in makers.items() if form.startswith(name + "(")]
        return maker(*_numbers(rest.removesuffix(")"), "A distribution's parameters"))
    except (ValueError, TypeError, ZeroDivisionError):
        raise SocfwError(f"--truth cannot be {spec!r}. It takes one of {', '.join(makers)}.") from None
