"""The Bellman operator on a grid."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...ambiguity.base import Belief
from ...errors import SocfwError
from ...model.expression import Array
from ...model.model import Model
from ...stage.lattice import Lattice
from ...stage.sweep import CONVEX
from .chain import Moves, continuation
from .stages import searches


class Backup(NamedTuple):
    """The operator at one node: the new W, and the decisions and probabilities behind it."""

    values: Array
    moves: Moves
    chances: Array
    controls: Array


class BellmanOperator:
    """(T W)(x) = rho over the noise of [best over the controls of objective + discount W(next state)].

    Call it on an array of `shape`, in the problem's own sense: W at the points of `grid`, with a
    leading axis for the node if there are several. It is monotone, and a contraction with the
    discount as modulus, wherever it does not extrapolate.
    """

    def __init__(
        self, model: Model, beliefs: Sequence[Belief], lattice: Lattice, programs: bool, scan: int | None
    ) -> None:
        self.model, self.beliefs, self.lattice, self.programs, self.scan = model, beliefs, lattice, programs, scan
        self.searches = searches(model, lattice, programs, scan)
        axes = {search.axis if search.can_be_local else -1 for search in self.searches}
        self.ray_axis = axes.pop() if len(axes) == 1 else -1
        self.grid = dict(zip(model.states.labels, lattice.axes))
        self.shape = (model.graph.size,) * (model.graph.size > 1) + lattice.shape

    def __reduce__(self) -> tuple[Any, ...]:
        return BellmanOperator, (self.model, self.beliefs, self.lattice, self.programs, self.scan)

    def on(self, lattice: Lattice) -> "BellmanOperator":
        return BellmanOperator(self.model, self.beliefs, lattice, self.programs, self.scan)

    def __call__(self, values: Any) -> Array:
        try:
            costs = self.model.sign * np.broadcast_to(np.asarray(values, dtype=float), self.shape)
        except (TypeError, ValueError):
            raise SocfwError(f"The Bellman operator takes an array of shape {self.shape}.") from None
        if not np.isfinite(costs).all():
            raise SocfwError("The values given to the Bellman operator hold NaN or infinity.")
        costs = costs.reshape(self.model.graph.size, -1)
        return self.model.sign * np.reshape([self.backup(costs, n).values for n in range(len(costs))], self.shape)

    def backup(self, costs: Array, node: int, local: bool = False, incumbent: Array | None = None) -> Backup:
        """With `local`, search as if the cost-to-go were convex: the caller must check that at the end."""
        lattice, search, belief = self.lattice, self.searches[node], self.beliefs[node]
        table = continuation(self.model, costs, node)
        shape = CONVEX if local and search.can_be_local else search.shape(lattice, table)
        found = search.minimise(
            lattice, table, lattice.points, belief.atoms, crossed=True, shape=shape, incumbent=incumbent
        )
        values = found.value.reshape(lattice.size, -1)
        chances = belief.weigh(values) if belief.probabilities is None else belief.probabilities
        moves = Moves(found.cost.reshape(values.shape), found.next, getattr(search, "stencil", None))
        average = np.einsum("ij,ij->i" if chances.ndim == 2 else "ij,j->i", values, chances)
        return Backup(average, moves, chances, found.controls)

    def convex(self, costs: Array) -> bool:
        """Whether every node's costs are convex along the one axis that local searches move on."""
        return self.ray_axis >= 0 and self.lattice.is_convex(costs, self.ray_axis)

    def local_is_exact(self, costs: Array) -> bool:
        return all(
            not search.can_be_local or search.shape(self.lattice, continuation(self.model, costs, node)).joint
            for node, search in enumerate(self.searches)
        )

    def kept_inside(self, costs: Array, node: int, backup: Backup) -> Backup:
        """The same decisions, stopped at the grid's edge and charged what `costs` extrapolate past it.

        Extrapolation has negative weights, so the linear equation of a policy that runs off the grid
        can make running off look ever better. This chain is a proper one, with the same fixed point.
        """
        lattice, moves, states = self.lattice, backup.moves, self.model.states
        if lattice.covers(states.lower, states.upper) or not lattice.beyond(moves.next).any():
            return backup
        table, inside = continuation(self.model, costs, node), np.clip(moves.next, lattice.lower, lattice.upper)
        excess = lattice.interpolate(table, moves.next) - lattice.interpolate(table, inside)
        return backup._replace(moves=Moves(moves.cost + excess.reshape(moves.cost.shape), inside))

    def extrapolations(self, node: int, backup: Backup) -> int:
        """How many decisions read the cost-to-go beyond the grid. Also refuses a fractional integer state."""
        states, following = self.model.states, backup.moves.next
        if states.integer.any():
            whole = following[:, states.integer]
            for lane in np.flatnonzero((np.abs(whole - np.rint(whole)) > 1e-5).any(axis=1))[:1]:
                state, atom = divmod(lane, backup.moves.cost.shape[1])
                x, xi = self.lattice.points[state], self.beliefs[node].atoms[atom]
                self.model.step(node, x[None], xi[None], backup.controls[lane][None])
        if self.lattice.covers(states.lower, states.upper) or not self.model.graph.successors[node]:
            return 0
        return int(self.lattice.beyond(following).sum())
