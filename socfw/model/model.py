"""A checked problem in the flat form that solvers and evaluators read."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InfeasibleError, SocfwError, UnsupportedError, instance, number, suggest, whole
from ..expressions.graph import uses, walk
from .horizon import Graph
from .problem import Problem
from .reading import gives_chances, read_stages
from .stored_graphs import to_table
from .variables import Control, Layout, State

# How far a decision may miss a limit, relative to the limit's size, through a solver's rounding.
SLACK = 1e-6
ACCURACY = 1e-3  # the relative error in the objective that solvers meet by default
# How far from whole an integer may be: more than a mixed-integer solver's own tolerance.
_INTEGER_SLACK = 1e-5
PARTIAL = ("log", "sqrt", "power")  # undefined for some arguments
RECOURSE = "Relax a constraint, or add recourse, such as spill or a priced deficit."
_OPTIONS = {
    "forecast": "Only a policy that was solved with socfw.RecedingHorizon takes a forecast.",
    **dict.fromkeys(("past", "date"), "Only a policy that was solved with a process takes it."),
}
NEVER_ENDS = (
    "discount must be below 1 on a horizon that never ends, unless every policy reaches states where all decisions "
    "cost nothing. Lower it, use Finite(T), or set average = True for the long-run mean."
)
# Stands for a discount of 1 on such a horizon: it keeps the equations regular at states that absorb.
_ALMOST_ONE = 1 - 1e-10
_MANY_STAGES = 1000
LONGEST = 1e6  # stages: a policy that takes longer is as good as never absorbed
VANISHING = 1e-9  # a long-run average is found at a discount this far below 1


class Step(NamedTuple):
    """A batch of stages played out. `terminal` is the cost of ending after each."""

    cost: Array
    terminal: Array
    next: Array


class Part(NamedTuple):
    """Some `rows` of a user's question, at one node. `share` is the chance of that node, if it is not yet known."""

    node: int
    rows: Array | slice
    states: Array
    noises: Array
    share: float = 1.0


class _Fault(NamedTuple):
    """The first row of a batch that breaks a bound, and how."""

    row: int
    text: str


class Model:
    """A problem, checked and traced, as solvers and evaluators read it. Inside, everything is a cost.

    Args:
        problem: The problem. The model keeps a shallow copy.
        accuracy: The relative error in the objective that solvers are asked to meet.

    Attributes:
        sign (float): 1 for "min" and -1 for "max". A cost is the objective times this.
        discount (float): The factor applied once a stage.
        graph (Graph): The horizon.
        states (Layout): The columns of an array of states: their `labels`, `lower`, `upper` and `initial`.
        noises (Layout): The same for the noises.
        controls (Layout): The same for the controls.
        stages (list[Stage]): Each node's traced expressions.

    Example:
        >>> import problems, socfw
        >>> model = socfw.Model(problems.ROSP())
        >>> model.states.labels, model.sign, round(model.duration)
        (['stock'], -1.0, 100)
    """

    #: The fitted `Process`, if one was joined to the problem.
    process: Any = None
    #: With a process: its `Timeline`; for each of the problem's noises, its column in the process; and the inverse.
    timeline: Any = None
    columns: Any
    order: Array
    #: Whether the process is a forecast, which a plan can replace by a newer one.
    on_forecast = False
    #: Whether it only stands for the user's problem and data, so that its bounds are none for those.
    approximate = False
    #: With no discount and no end, the most stages to expect before nothing more happens, once a solver has shown it.
    absorbed_within: float | None = None

    def __init__(self, problem: Problem, accuracy: float = ACCURACY) -> None:
        self.accuracy = number("accuracy", accuracy, 0, 1, above=True)
        instance("problem", problem, Problem, "problems.ROSP()")
        self.problem = problem = copy.copy(problem)
        _check_spelling(problem)
        if problem.sense not in ("min", "max"):
            raise SocfwError(f"sense must be 'min' or 'max', not {problem.sense!r}.")
        self.sign = 1.0 if problem.sense == "min" else -1.0
        instance("horizon", problem.horizon, Graph, "socfw.Stationary() or socfw.Finite(12)")
        self.graph: Graph = problem.horizon
        self.discount = number("discount", problem.discount, 0, 1)
        # A problem may have used either name for a parameter of its own.
        self.average = isinstance(problem.average, bool | np.bool_) and bool(problem.average)
        self.has_chances = gives_chances(problem)
        if self.average and (self.discount != 1 or self.graph.exits.any()):
            raise SocfwError(
                "average = True is the long-run mean for each stage, so it needs a horizon that never ends and no "
                "discount. Remove one or the other."
            )
        #: No discount and no end, which is sound only once `absorbed_within` is known.
        self.endless = self.discount == 1 and not self.average and not self.graph.always_ends()
        if self.endless:
            self.discount = _ALMOST_ONE
        states = getattr(problem, "states", None)
        self.states = Layout.stateless() if states == {} else Layout.declare(State, states)
        controls = getattr(problem, "controls", None)
        self.controls = Layout.idle() if controls == {} else Layout.declare(Control, controls)
        for nodes, *_ in self.controls.part_time.values():
            self.graph.node(max(nodes, default=0), "A control's node")
        self.noises = _noise_layout(problem.noises)
        layouts = [self.states, self.noises, self.controls]
        _check_names([name for layout in layouts for name in layout.shapes])
        self.stages = read_stages(problem, layouts, self.sign, self.discount * self.graph.exits)
        self._probed = False
        self._derived: dict[Any, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self.problem, self.accuracy), self._known()

    def _known(self) -> dict[str, float | None]:
        return {"absorbed_within": self.absorbed_within}

    @property
    def base(self) -> "Model":
        """The problem's own model: this one, unless a process was joined to it."""
        return self

    @property
    def needs_tables(self) -> bool:
        """Whether it has `average` or `chances`, which only the grid's tables solve."""
        return self.average or self.has_chances

    def require_plain(self, what: str, remedy: str = "Use socfw.solve with socfw.Grid, and socfw.evaluate.") -> None:
        """For whatever knows neither `average` nor `chances`."""
        if self.needs_tables:
            raise UnsupportedError(
                f"{what} cannot take a problem with {'chances()' if self.has_chances else 'average = True'}. {remedy}"
            )

    def summary(self) -> dict[str, Any]:
        """What a solution's summary says of the model, beyond the problem's name."""
        return {}

    def derived(self, build: Any, *args: Any) -> Any:
        """`build(self, *args)`, computed once: a study solves one model thousands of times."""
        if (build, args) not in self._derived:
            self._derived[build, args] = build(self, *args)
        return self._derived[build, args]

    @property
    def duration(self) -> float:
        """The most discounted stages to expect from any node: 1 / (1 - discount) without an end."""
        if not self.endless:
            return _MANY_STAGES if self.average else self._discounted_stages
        if self.absorbed_within is None:
            raise SocfwError(NEVER_ENDS)
        return self.absorbed_within

    @cached_property
    def _discounted_stages(self) -> float:
        return float(self.graph.accumulate(np.ones(self.graph.size), self.discount).max())

    @property
    def stages_ahead(self) -> float:
        """`duration`, or many where it is not known yet."""
        return _MANY_STAGES if self.endless else self.duration

    @cached_property
    def alike(self) -> Array:
        """For each node, the first whose stage is the same."""
        firsts: dict[Any, int] = {}
        found = self.same_trace.copy()
        for node in np.unique(found).tolist():
            stage = self.stages[node]
            table = to_table([stage.total, *stage.terms])
            key = node if table is None else (table.tobytes(), *(equal for _, equal in stage.rows))
            found[node] = firsts.setdefault(key, node)
        return found[self.same_trace]

    @cached_property
    def same_trace(self) -> Array:
        """For each node, the first whose stage has the very same terms. It needs no comparison of them."""
        firsts: dict[int, int] = {}
        return np.array([firsts.setdefault(id(stage.copied or stage), n) for n, stage in enumerate(self.stages)])

    @cached_property
    def unit(self) -> float:
        """What counts as small in checking a decision: 1, or less where every declared quantity is."""
        sizes = [
            np.abs(values[~layout.integer & np.isfinite(values)])
            for layout in (self.states, self.controls)
            for values in (layout.lower, layout.upper, layout.initial)
        ]
        return float(min(1.0, np.concatenate(sizes).max(initial=0.0) or 1.0))

    @cached_property
    def bounded(self) -> bool:
        """Whether every state has two finite bounds."""
        return bool(np.isfinite(self.states.upper - self.states.lower).all())

    @property
    def has_integers(self) -> bool:
        """Whether any state or control is an integer."""
        return bool(self.states.integer.any() or self.controls.integer.any())

    @cached_property
    def exogenous(self) -> Array:
        """Which states no decision can influence."""
        free = np.ones(self.states.size, dtype=bool)
        needs = [[uses(term) for term in stage.next] for stage in self.stages]
        while True:
            steered = self.stages[0].control_mask | sum(1 << int(i) for i in np.flatnonzero(~free))
            still = np.array([not any(row[i] & steered for row in needs) for i in range(len(free))])
            if (still == free).all():
                return free
            free = still

    def ask(self, node: Any, values: Mapping[str, Any], with_noise: bool | None) -> tuple[list[Part], tuple[int, ...]]:
        """A user's keyword arguments as rows, and the shape that they broadcast to.

        With `with_noise` None, the noises are needed only if the node reads any.
        """
        stage = self.stages[node := self.graph.node(node)]
        if with_noise is None:
            given = self.noises.shapes.keys() <= values.keys()
            with_noise = given or any(uses(term) & stage.noise_mask for term in stage.terms)
        x, xi, batch = self.point(values, with_noise)
        return [Part(node, slice(None), x, xi)], batch

    def reveal(self, node: int, states: Array, noises: Array) -> tuple[Array, Array]:
        """This model's rows as the problem's own states and noises."""
        return states, noises

    def reveal_paths(self, nodes: Array, noises: Array, state: Array, noise: Array) -> Array:
        """Paths of this model's noise after one state and noise, as the problem's noises. Each is stages by paths."""
        return noises

    def phased_node(self, node: int) -> int:
        """The timeline's number for one of this model's nodes."""
        return node

    @property
    def memory_size(self) -> int:
        """How many of the states, after the problem's own, are a process's memory."""
        return self.states.size - self.base.states.size

    @property
    def past_noises(self) -> Array:
        """The problem's noises in the process's history."""
        return np.empty((0, self.noises.size))

    @property
    def foreseen_stages(self) -> float:
        """After these, a forecast has nothing new to say."""
        return np.inf

    def mean_path(self, node: int, state: Array, noise: Array, forecasts: Array, stages: int) -> Array:
        """The mean of the problem's noise in the next stages, if this model's own is `forecasts` at each node.

        It has no rows where there is no process to tell more than the nodes do.
        """
        return np.empty((0, self.noises.size))

    def expected_path(self, node: int, state: Array, noise: Array, forecasts: Array, stages: int) -> Array:
        """`mean_path`, with what lasts of a forecast's present error. The model's own paths leave that out."""
        return self.mean_path(node, state, noise, forecasts, stages)

    def take_past(self, values: dict[str, Any], has_forecast: bool) -> Any:
        """The `History` in a user's `past`, if a newer forecast can be made from it. `ask` then passes over it."""
        return None

    def point(self, values: Mapping[str, Any], with_noise: bool) -> tuple[Array, Array, tuple[int, ...]]:
        """A user's keyword arguments as rows of states and of noises, and the shape they broadcast to."""
        known = [*self.states.shapes, *self.noises.shapes]
        if unknown := values.keys() - set(known):
            name = unknown.pop()
            raise SocfwError(f"{name!r} is not a state or a noise. {_OPTIONS.get(name) or suggest(name, known)}")
        batches = []
        for layout in (self.states, self.noises) if with_noise else (self.states,):
            for name, array in layout.numbers(values).items():
                if not np.isfinite(array).all():
                    raise SocfwError(f"The {layout.kind} {name!r} is NaN or infinite.")
                batches.append(array.shape[: array.ndim - len(layout.shapes[name])])
        try:
            batch = np.broadcast_shapes(*batches)
        except ValueError:
            raise SocfwError(f"The arrays given do not broadcast together: shapes {batches}.") from None
        x = self.states.pack(values, batch)
        if fault := _outside(self.states, x, self.states.lower, self.states.upper, self.unit):
            raise SocfwError(f"The state {fault.text}.")
        xi = self.noises.pack(values, batch) if with_noise else np.zeros((len(x), self.noises.size))
        return x, xi, batch

    def step(self, node: int, x: Array, xi: Array, u: Array) -> Step:
        """Play a batch of decisions, refusing any that is infeasible.

        Args:
            node: The node of the horizon.
            x: The states, one case to a row.
            xi: The noises, likewise.
            u: The controls, likewise.

        Returns:
            Each row's `cost`, `terminal` cost and `next` state.
        """
        stage, size = self.stages[node], self.states.size

        def refuse(row: int, what: str, kind: type[SocfwError] = InfeasibleError) -> SocfwError:
            return kind(f"At {stage.where(x[row], xi[row])}, with {self.controls.describe(u[row])}: {what}.")

        limits = stage.limits(x, xi)
        lower, upper = limits[:, : u.shape[1]], limits[:, u.shape[1] :]
        # Most decisions meet every limit exactly, and need no tolerance worked out.
        exact = not self.controls.integer.any() and ((u >= lower) & (u <= upper) & np.isfinite(u)).all()
        if not exact and (fault := _outside(self.controls, u, lower, upper, self._scale(u, self.controls))):
            raise refuse(fault.row, f"the control {fault.text}")
        out, states = stage.outcome(x, xi, u), self.states
        costs, y, gaps = out[:, :2], out[:, 2 : 2 + size], out[:, 2 + size :]
        if any(equal for _, equal in stage.rows):
            gaps = np.where([equal for _, equal in stage.rows], np.abs(gaps), gaps)
        exact = (
            not states.integer.any() and np.isfinite(out).all() and ((y >= states.lower) & (y <= states.upper)).all()
        )
        if exact and (gaps <= 0).all():
            return Step(cost=costs[:, 0], terminal=costs[:, 1], next=y.copy())
        control_scale, state_scale = self._scale(u, self.controls), self._scale(x, states)
        if fault := _outside(states, y, states.lower, states.upper, state_scale):
            raise refuse(fault.row, f"the next {fault.text}")
        if not (met := gaps <= SLACK * (control_scale + state_scale - self.unit)).all():
            row, k = np.argwhere(~met)[0]
            raise refuse(row, f"{stage.row_title(k)} is broken by {gaps[row, k]:.6g}")
        if not np.isfinite(costs).all():
            row, k = np.argwhere(~np.isfinite(costs))[0]
            raise refuse(row, f"{('objective', 'terminal')[k]}() is NaN or infinite", SocfwError)
        # Only rounding is removed here: anything larger was refused above.
        y = np.where(self.states.integer, np.rint(y), np.clip(y, self.states.lower, self.states.upper))
        return Step(cost=costs[:, 0], terminal=costs[:, 1], next=y)

    def _scale(self, values: Array, layout: Layout) -> Array:
        return self.unit + np.abs(values[:, ~layout.integer]).max(axis=1, keepdims=True, initial=0.0)

    def with_terminal(self, node: int, step: Step) -> Array:
        """The step's cost, plus the discounted terminal cost times the chance of ending here."""
        return step.cost + self.discount * self.graph.exits[node] * step.terminal

    def probe_start(self, noises: Sequence[Array]) -> None:
        """With some noises for each node. A study probes once, since the solver still catches later faults."""
        if not self.base._probed and not self.has_chances:  # an outcome may have no chance at the initial state
            for node in self.graph.starts:
                self.probe(node, noises[node])
            self.base._probed = True

    def probe(self, node: int, noises: Array) -> None:
        """Look for empty bounds and NaN at the initial state of a first node, before any solver starts."""
        stage, size = self.stages[node], self.controls.size
        x = np.tile(self.states.initial, (len(noises), 1))
        limits = stage.limits(x, noises)
        lower, upper = limits[:, :size], limits[:, size:]
        for row in np.flatnonzero(~(lower <= upper + SLACK * np.abs(upper)).all(axis=1)).tolist():
            self.explain(node, x[row], noises[row])
            if (lower[row] > upper[row] + SLACK * (np.abs(upper[row]) + self.unit)).any():
                k = int((lower[row] - upper[row]).argmax())
                raise InfeasibleError(
                    f"No feasible decision at {stage.where(x[row], noises[row])}: the control "
                    f"{self.controls.labels[k]!r} has the empty range [{lower[row, k]:.6g}, {upper[row, k]:.6g}]. "
                    f"{RECOURSE}"
                ).about((self, node, x[row], noises[row]))
        if stage.rows:
            return
        with np.errstate(invalid="ignore"):
            u = np.where(np.isfinite(upper - lower), (lower + upper) / 2, np.clip(1.0, lower + 1, upper))
        u = np.where(self.controls.integer, np.floor(u), u)
        out = stage.outcome(x, noises, u)
        inside = ~((out[:, 2:] < self.states.lower) | (out[:, 2:] > self.states.upper)).any(axis=1)
        # Where a control could be at fault, solvers keep it within the function's domain.
        if np.isnan(out).any() and not any(
            node.uses & stage.control_mask for node in walk(stage.terms) if node.op in PARTIAL
        ):
            for row in np.flatnonzero(np.isnan(out).any(axis=1) & inside).tolist():
                self.explain(node, x[row], noises[row], u[row])

    def explain(self, node: int, x: Array, xi: Array, u: Array | None = None) -> None:
        """Raise for the first NaN at one point, if there is one."""
        stage = self.stages[node]
        place = stage.where(x, xi)
        for label, low, high in zip(self.controls.labels, *stage.limits(x[None], xi[None]).reshape(2, -1)):
            if np.isnan(low) or np.isnan(high):
                raise SocfwError(f"bounds() gives NaN for {label!r} at {place}.")
        if u is None:
            return
        sources = ["objective()", "terminal()", *(f"transition() for {s!r}" for s in self.states.labels)]
        out = stage.outcome(x[None], xi[None], u[None])[0]
        undefined = np.isnan(out) | (out == -np.inf)
        if undefined.any():
            k = int(undefined.argmax())
            raise SocfwError(
                f"{sources[k] if k < len(sources) else 'constraints()'} gives "
                f"{'NaN' if np.isnan(out[k]) else 'an infinite value'} at {place}, with "
                f"{self.controls.describe(u)}. Bound the controls to where it is defined."
            )


class ReducedModel(Model):
    """A model that is built from another, which has been checked. It starts as a copy of what that one declares."""

    def __init__(self, source: Model) -> None:
        self.problem, self.accuracy, self.sign = source.problem, source.accuracy, source.sign
        self.graph, self.discount, self.endless = source.graph, source.discount, source.endless
        self.average, self.has_chances = source.average, source.has_chances
        self.states, self.controls, self.noises = source.states, source.controls, source.noises
        self._probed, self._derived = True, {}


def _outside(layout: Layout, values: Array, lower: Array, upper: Array, scale: Any) -> _Fault | None:
    slack = SLACK * (scale + np.abs(values))
    good = (values >= lower - slack) & (values <= upper + slack) & np.isfinite(values)
    if layout.integer.any():
        good &= ~layout.integer | (np.abs(values - np.rint(values)) <= _INTEGER_SLACK)
    if good.all():
        return None
    row, k = np.argwhere(~good)[0]
    low, high = (np.broadcast_to(limit, values.shape)[row, k] for limit in (lower, upper))
    return _Fault(
        row,
        f"{layout.labels[k]!r} is {values[row, k]:.6g}, but must be "
        f"{'an integer ' if layout.integer[k] else ''}within its bounds [{low:.6g}, {high:.6g}]",
    )


def _noise_layout(noises: Any) -> Layout:
    if isinstance(noises, Mapping):
        shapes = {name: size if isinstance(size, tuple | list) else (size,) for name, size in noises.items()}
        return Layout(
            "noise", {n: tuple(whole(f"The size of noise {n!r}", k) for k in shape) for n, shape in shapes.items()}
        )
    if noises is None:
        noises = ()
    names = [noises] if isinstance(noises, str) else noises
    if not isinstance(names, list | tuple):
        raise SocfwError(f"noises must be a tuple of names, such as ('price',), not {noises!r}.")
    _check_names(list(names))
    return Layout("noise", dict.fromkeys(names, ()))


def _check_names(names: list[Any]) -> None:
    seen = set()
    for name in names:
        if not isinstance(name, str) or name in ("", "node", "_reader", "_reading"):
            raise SocfwError(f"{name!r} cannot name a variable: use any text other than 'node'.")
        if name in seen:
            raise SocfwError(f"The name {name!r} is used twice. States, controls and noises each need their own.")
        seen.add(name)


@lru_cache(maxsize=1024)
def _lookalikes(member: str, names: frozenset[str]) -> list[str]:
    import difflib

    return difflib.get_close_matches(member, names, cutoff=0.8)


def _check_spelling(problem: Problem) -> None:
    """A misspelt optional member would silently leave the default in force."""
    members = ["bounds", "constraints", "terminal", "horizon", "sense", "discount", "noises", "average"]
    own = frozenset(vars(problem)).union(*(vars(cls) for cls in type(problem).__mro__ if cls not in Problem.__mro__))
    for member in set(members) - own:
        for name in _lookalikes(member, own):
            value = getattr(problem, name, None)
            alike = {
                "horizon": isinstance(value, Graph),
                "sense": isinstance(value, str) and value in ("min", "max"),
                "discount": isinstance(value, float),
                "noises": isinstance(value, tuple),
                "average": value is True,
            }.get(member, callable(value))
            if alike and abs(len(name) - len(member)) <= 1 and not name.startswith("_"):
                raise SocfwError(f"The problem defines {name!r} but not {member!r}. Rename it.")
