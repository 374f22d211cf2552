"""Policies: from what a stage sees to its controls."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import InitVar, dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from ..arrays import Array
from ..errors import SocfwError, UnsupportedError, collect_warnings, suggest
from .calls import differ, telling_rows
from .extras import extras
from .model import Model, Part, Step
from .problem import Interface, Problem, Values
from .variables import Layout

# A `decide` that calls a solver may move by the solver's tolerance with the order of the rows.
_SAME_DECISION = 1e-6

# A number for one point and a scalar variable; otherwise an array.
Numbers: TypeAlias = np.float64 | Array
# From the stage, the node, which paths are there, and their states and noises, to their controls.
Player: TypeAlias = Callable[[int, int, Array, Array, Array], Array]


class _Number(np.float64):
    """A NumPy scalar that is shown as 0.6, and not as np.float64(0.6)."""

    def __repr__(self) -> str:
        return repr(float(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Number, (float(self),)

    def __deepcopy__(self, memo: Any) -> "_Number":
        return self


def _plain(value: Numbers) -> Numbers:
    return _Number(value) if isinstance(value, np.float64) else value


def _by_name(layout: Layout, flat: Array) -> dict[str, Numbers]:
    return {name: _plain(value) for name, value in layout.unpack(flat).items()}


def early_controls(layout: Layout, controls: Array, batch: tuple[int, ...]) -> dict[str, Numbers]:
    """From rows of all the controls, those that are chosen before the noise, by name."""
    found = _by_name(layout, controls.reshape(*batch, layout.size))
    return {name: value for name, value in found.items() if layout.early[layout.slices[name]].all()}


@dataclass(frozen=True)
class Decision:
    """The controls chosen, the state they lead to, and this stage's cost or reward.

    Each value is a number, or an array where the variable is a vector or the policy was given arrays.

    Attributes:
        controls: Each control, by name.
        next_state: Each state's next value, by name.
        objective: This stage's own cost or reward, in the problem's sense.

    Example:
        >>> import problems, socfw
        >>> policy = socfw.solve(problems.ROSP(), [0.4, 0.7, 1.1, 2.6]).policy
        >>> decision = policy(stock=1.0, price=2.6)
        >>> round(float(decision.controls["keep"]), 2), round(float(decision.objective), 2)
        (0.0, 2.6)
    """

    controls: dict[str, Numbers]
    next_state: dict[str, Numbers]
    objective: Numbers
    _question: ClassVar["_Asked | None"]
    # No field, so that `dataclasses.asdict` gives plain numbers and does not copy the policy.
    _asked: InitVar["_Asked | None"] = None

    def __post_init__(self, _asked: "_Asked | None") -> None:
        object.__setattr__(self, "_question", _asked)

    @cached_property
    def duals(self) -> dict[str, Numbers]:
        """For each named constraint, the slope of the objective, with all later stages, in its right-hand side.

        It is in the problem's own sense, so that for a cost, the dual of `supply >= demand` is the price.
        """
        return self._question.duals() if self._question else {}

    @cached_property
    def recorded(self) -> dict[str, Numbers]:
        """What the problem's `recorded` gives for this decision."""
        return self._question.recorded() if self._question else {}


class Question(NamedTuple):
    """So many `rows` of states and noises, as `parts` of the model in which a policy is asked about them."""

    policy: "Policy"
    model: Model
    parts: list[Part]
    rows: int

    @staticmethod
    def plain(policy: "Policy", model: Model, node: int, states: Array, noises: Array) -> "Question":
        return Question(policy, model, [Part(node, slice(None), states, noises)], len(states))

    def gathered(self, found: list[Array]) -> Array:
        """An array for each part, in the order of the rows."""
        values = np.empty((self.rows, found[0].shape[1] if found else self.model.controls.size))
        for part, rows in zip(self.parts, found):
            values[part.rows] = rows
        return values

    def controls(self) -> Array:
        return self.gathered([self.policy.act(self.model, p.node, p.states, p.noises) for p in self.parts])

    def prices(self, controls: Array) -> Array:
        """As `Policy.prices`."""
        policy, model = self.policy, self.model
        return self.gathered([policy.prices(model, p.node, p.states, p.noises, controls[p.rows]) for p in self.parts])

    def decision(self, batch: tuple[int, ...], controls: Array, step: Step) -> Decision:
        """The answer by name, in the shape `batch`. `step` holds the problem's own next states."""
        model, states = self.model, self.model.base.states
        return Decision(
            _by_name(model.controls, controls.reshape(*batch, controls.shape[1])),
            _by_name(states, step.next.reshape(*batch, states.size)),
            _plain(model.sign * step.cost.reshape(batch)[()]),
            _Asked(self, batch, controls) if self.parts and extras(model).labels else None,
        )


class _Asked(NamedTuple):
    """The question behind a decision, for what is worked out only if it is read."""

    question: Question
    batch: tuple[int, ...]
    controls: Array

    def _by_name(self, layout: Layout, values: Array) -> dict[str, Numbers]:
        return _by_name(layout, values.reshape(*self.batch, layout.size))

    def duals(self) -> dict[str, Numbers]:
        _, model, parts, _ = self.question
        if not (stage := model.stages[parts[0].node]).named.size:
            return {}
        prices = self.question.prices(self.controls)
        if np.isnan(prices).any():
            raise UnsupportedError(
                "This decision has no duals. They need a convex stage, and a policy from a built-in solver. With "
                "ExtensiveForm or RecedingHorizon, there must also be no integers and no option solver=."
            )
        return self._by_name(stage.named, extras(model).duals(stage.node, prices))

    def recorded(self) -> dict[str, Numbers]:
        _, model, parts, _ = self.question
        node = model.stages[parts[0].node].node
        found = [
            extras(model).recorded(node, *model.reveal(p.node, p.states, p.noises), self.controls[p.rows])
            for p in parts
        ]
        return self._by_name(found[0][0], self.question.gathered([values for _, values in found]))


@dataclass
class _Batches:
    """How many batches a `decide` was given, and whether it was found to mix their rows."""

    count: int = 0
    mixes: bool = False


class Policy(Interface):
    """A rule for choosing controls. Subclass it and define `decide`.

    Args:
        problem: Needed only to call the policy directly, as `policy(stock=1.0, price=0.6)`.

    Attributes:
        fast: Set it to False when each decision is slow, and evaluators ask for fewer of them.

    Example:
        >>> import problems, socfw
        >>> class SellHalf(socfw.Policy):
        ...     def decide(self, s):
        ...         return {"keep": s.stock / 2}
        >>> float(SellHalf(problems.ROSP())(stock=1.0, price=0.6).next_state["stock"])
        0.5
    """

    problem: Problem | None = None
    fast: bool = True
    #: How many of its decisions so far went beyond the states that it was solved on.
    extrapolations: int = 0
    #: Whether a decision depends on a path's earlier stages, so that only `_path_player` can follow it.
    _needs_paths = False

    def __init__(self, problem: Problem | None = None) -> None:
        self.problem = problem

    @abstractmethod
    def decide(self, s: Values) -> Mapping[str, Any]:
        """The controls by name. `s` holds `node`, and states and noises as arrays, one point to a row."""

    def act(self, model: Model, node: int, states: Array, noises: Array) -> Array:
        """`decide` on flat arrays, which is what evaluators call.

        A `decide` that mixes the rows of a batch, as `np.min([s.a, s.b])` does, is given one row at a time.
        """
        if len(states) < 2:
            return self._decide_rows(model, node, states, noises)
        batches = self._batch_record
        if not batches.mixes:
            controls = self._decide_rows(model, node, states, noises)
            batches.count += 1
            # Early batches often share one state, so the check is repeated, ever more rarely.
            due = batches.count.bit_count() == 1  # at batches 1, 2, 4, 8, ...
            if not due or not self._mixes_rows(model, node, states, noises, controls):
                return controls
            batches.mixes = True
        points, index = np.unique(np.hstack([states, noises]), axis=0, return_inverse=True)
        rows = [self._decide_rows(model, node, *np.hsplit(point[None], [states.shape[1]])) for point in points]
        return np.vstack(rows)[index.ravel()]

    @cached_property
    def _batch_record(self) -> _Batches:
        return _Batches()

    def _mixes_rows(self, model: Model, node: int, states: Array, noises: Array, controls: Array) -> bool:
        """Whether a row alone gets another decision. A policy that draws at random cannot be judged."""
        trial, rows = copy.copy(self), telling_rows(np.hstack([states, noises]))
        slack = _SAME_DECISION * np.abs(controls[rows]).max(axis=0)
        try:
            with collect_warnings():
                alone = np.vstack([trial._decide_rows(model, node, states[[k]], noises[[k]]) for k in rows])
                if not differ(controls[rows], alone, slack).any():
                    return False
                return not differ(trial._decide_rows(model, node, states, noises), controls, slack).any()
        except SocfwError:
            return False

    def _decide_rows(self, model: Model, node: int, states: Array, noises: Array) -> Array:
        s = Values(
            "decide", node, model.states.unpack(states.copy()) | model.noises.unpack(noises.copy()), model.problem
        )
        try:
            controls = self.decide(s)
        except SocfwError:
            raise
        except Exception as error:
            raise SocfwError(
                f"{type(self).__name__}.decide() failed: {type(error).__name__}: {error}. It is given whole "
                "arrays, so use numpy.where in place of if."
            ) from error
        if not isinstance(controls, Mapping):
            raise SocfwError(f"{type(self).__name__}.decide() must return a dict of controls by name.")
        if unknown := [name for name in controls if name not in model.controls.shapes]:
            name = unknown[0]
            raise SocfwError(f"decide() returns {name!r}, which is no control. {suggest(name, model.controls.shapes)}")
        return model.controls.pack(controls, (len(states),))

    def prices(self, model: Model, node: int, states: Array, noises: Array, controls: Array) -> Array:
        """For rows of its own decisions, the cost's slope in the limit of each of the stage's rows. NaN is unknown."""
        return np.full((len(states), len(model.stages[node].rows)), np.nan)

    def play(self, model: Model, node: int, states: Array, atoms: Array) -> tuple[Array, Array]:
        """For every state under every atom: the cost, with any terminal cost, and the next state."""
        x, xi = cross(states, atoms)
        step = model.step(node, x, xi, self.act(model, node, x, xi))
        cost = model.with_terminal(node, step)
        return cost.reshape(len(states), -1), step.next.reshape(len(states), len(atoms), -1)

    def _play_rows(self, model: Model, nodes: Array, states: Array, noises: Array) -> Array:
        """The controls along a known path of the noise, for as many of its first rows as are quicker this way.

        The first row of `states` is given. The problem's own states are filled in for the rest, and for one more.
        """
        layout, controls = model.states, np.empty((len(nodes), model.controls.size))
        if layout.integer.any():
            return controls[:0]
        for k, node in enumerate(nodes.tolist()):
            x, xi = states[k : k + 1], noises[k : k + 1]
            controls[k] = u = self.act(model, node, x, xi)
            states[k + 1] = np.minimum(np.maximum(model.stages[node].motion(x, xi, u), layout.lower), layout.upper)
        return controls

    def _path_player(self, model: Model, paths: int) -> Player:
        """Decides along this many new paths. It is asked about each stage of a path once, in order."""
        return lambda stage, node, rows, states, noises: self.act(model, node, states, noises)

    @property
    def _takes_new_forecasts(self) -> bool:
        """Whether each decision plans on the newest forecast."""
        return False

    def _on_forecast(self, process: Any, past: Any) -> Self:
        """If it takes one: itself on the forecast after `past`, whose last row is the one to decide on."""
        return self

    def before_seeing(self, model: Model, node: int, states: Array, atoms: Array | None = None) -> Array:
        """Rows of controls, of which only the early ones count.

        A rule gives all its controls at once, so it is asked under the first and the last of `atoms`. Each is one
        noise, or one for each state.
        """
        assert atoms is not None
        early, shape = model.controls.early, (len(states), model.noises.size)
        if not early.any():
            return np.zeros((len(states), len(early)))
        first, last = (self.act(model, node, states, np.broadcast_to(atom, shape).copy()) for atom in atoms[[0, -1]])
        if not np.allclose(first[:, early], last[:, early]):
            raise SocfwError(
                f"{type(self).__name__}.decide() reads the noise for a control with before_noise=True, so that "
                "control cannot be given in advance. Compute it from the states alone."
            )
        return first

    def _model(self) -> Model:
        if self.problem is None:
            raise SocfwError(f"To call a policy directly, give it its problem: {type(self).__name__}(problem).")
        return Model(self.problem)

    def __call__(self, /, *, node: int = 0, **values: Any) -> Decision:
        """The decision at a state and a noise, given by name. Arrays broadcast.

        Args:
            node: The node of the horizon.
            **values: Every state, and every noise if this node reads any. A policy that was solved with a process
                also takes `past`, the observations before this one, oldest first, and `date` in place of `node`.
                One from `RecedingHorizon` takes `forecast`, the noises of the stages after this one.

        Returns:
            The controls, the next state and this stage's objective.
        """
        model = self._model()
        parts, batch = model.ask(node, values, None)
        states, count = model.base.states, math.prod(batch)
        u, y, cost = np.empty((count, model.controls.size)), np.empty((count, states.size)), np.empty(count)
        for part in parts:
            u[part.rows] = self.act(model, part.node, part.states, part.noises)
            step = model.step(part.node, part.states, part.noises, u[part.rows])
            y[part.rows], cost[part.rows] = step.next[:, : states.size], step.cost
        return Question(self, model, parts, count).decision(batch, u, Step(cost, 0 * cost, y))

    def before_noise(self, /, *, node: int = 0, **states: Any) -> dict[str, Numbers]:
        """The controls that were declared with `before_noise=True`, from the state alone.

        Args:
            node: The node of the horizon.
            **states: Every state by name; with a process, `past` and `date` too. Arrays broadcast.

        Returns:
            Those controls, by name.
        """
        raise SocfwError(
            "before_noise() needs a solver's policy for a problem with a Control(..., before_noise=True). For other "
            "controls, call the policy itself with the states and the noise."
        )


class GreedyPolicy(Policy):
    """A solver's policy: it minimises this stage's cost plus a cost-to-go. Define `optimise`.

    Args:
        model: The model that it was solved for.

    Example:
        >>> import problems, socfw
        >>> class Myopic(socfw.GreedyPolicy):  # with no cost-to-go, ROSP sells everything
        ...     def optimise(self, node, states, noises):
        ...         return 0 * states, -states[:, 0] * noises[:, 0]
        >>> float(Myopic(socfw.Model(problems.ROSP()))(stock=1.0, price=0.6).objective)
        0.6
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model.problem)
        self.model = model

    @abstractmethod
    def optimise(self, node: int, states: Array, noises: Array) -> tuple[Array, Array]:
        """For each row, the best controls and the least cost v(x, noise)."""

    def check_fits(self, model: Model) -> None:
        """Raise unless `model` has the variables and the number of nodes that this policy was solved for."""
        require_same_outline(self.model, model)

    def act(self, model: Model, node: int, states: Array, noises: Array) -> Array:
        self.check_fits(model)
        return self.optimise(node, states, noises)[0]

    def decide(self, s: Values) -> Mapping[str, Any]:
        names = [*self.model.base.states.shapes, *self.model.base.noises.shapes]
        return self(node=s.node, **{name: getattr(s, name) for name in names}).controls

    def _play_rows(self, model: Model, nodes: Array, states: Array, noises: Array) -> Array:
        return (
            self._controls_along_path(nodes, states, noises)
            if model is self.model
            else np.empty((0, model.controls.size))
        )

    def _controls_along_path(self, nodes: Array, states: Array, noises: Array) -> Array:
        """`_play_rows` in its own model. Most solvers gain nothing by it, and give no row."""
        return np.empty((0, self.model.controls.size))

    def _model(self) -> Model:
        return self.model

    def __repr__(self) -> str:
        return f"{type(self).__name__}({type(self.problem).__name__})"


class CommittingPolicy(GreedyPolicy):
    """A solver's policy that can give the early controls alone. Define `early` too."""

    @abstractmethod
    def early(self, node: int, states: Array) -> Array:
        """For each row, the controls that are chosen before the noise."""

    def before_seeing(self, model: Model, node: int, states: Array, atoms: Array | None = None) -> Array:
        controls = np.zeros((len(states), model.controls.size))
        controls[:, model.controls.early] = self.early(node, states)
        return controls

    def before_noise(self, /, *, node: int = 0, **states: Any) -> dict[str, Numbers]:
        layout = self.model.controls
        if not layout.early.any():
            return super().before_noise(node=node, **states)
        parts, batch = self.model.ask(node, states, False)
        return early_controls(layout, self.before_seeing(self.model, parts[0].node, parts[0].states), batch)


def require_same_outline(solved: Model, given: Model) -> None:
    def outline(model: Model) -> list[Any]:
        return [model.states.labels, model.noises.labels, model.controls.labels, model.graph.size]

    if given is solved or outline(given) == outline(solved):
        return
    if outline(given.base) == outline(solved.base):
        raise SocfwError(
            "The policy and the data do not have the same process. Solve with the process that you give as the data, "
            "or give samples to both."
        )
    raise SocfwError(
        f"This policy was solved for {type(solved.problem).__name__}, whose variables or horizon differ "
        f"from those of the {type(given.problem).__name__} given. Solve that problem instead."
    )


def cross(states: Array, atoms: Array) -> tuple[Array, Array]:
    """Every state with every atom, the atoms varying fastest."""
    return np.repeat(states, len(atoms), axis=0), np.tile(atoms, (len(states), 1))
