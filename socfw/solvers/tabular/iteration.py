"""The fixed point of the tables.

A horizon without a cycle takes one backward pass. On a cycle, value iteration runs for as long as it converges
quickly, and policy iteration after that. Values are kept relative to the initial state's, so a discount near 1 costs
no more than any other, and the least and the largest change in a sweep bound the answer (MacQueen; Odoni). A long-run
average is the limit of a vanishing discount.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from ... import timing
from ...arrays import Array
from ...errors import SocfwError
from ...expressions.graph import Expr
from ...model.horizon import Graph
from ...model.model import LONGEST, NEVER_ENDS, VANISHING, Model
from ...progress import status
from .layers import Chain, Choice, Tables, Weighing

_MOST_SWEEPS = 100_000
_ROUNDING = 1e-10  # of a value: what a sweep may change it by once GMRES has solved for it
_NOTHING = 1e-13  # of the largest value: a state that is worth less has been absorbed
_SETTLED = 1e-7  # of the objective: policy iteration that gains no more at this error has met its rounding
_FIRST_SWEEPS, _SPAN, _SLOW = 12, 4, 0.75  # it is slow if so many sweeps leave this share of the error
# States that are solved for by elimination: from the start; if GMRES fails; and likewise on one or two axes.
_FEW, _SOME, _MANY_IF_FLAT = 1500, 6000, 300_000
_MOST_ENTRIES, _WIDE = 2e7, 50  # and the entries in a row from which on GMRES is tried first in any case
_ELIMINATING, _LONGEST_ELIMINATION = 2e-9, 10.0  # seconds for each state times its row's entries squared; and in all
_RESTART, _RESTARTS, _KRYLOV_TOLERANCE = 40, 4, 1e-11
_MOST_REPLIES = 30  # worst cases that are tried against one policy
_APART = 1e-6  # of the average: closed classes that differ by less are taken as one


class Found(NamedTuple):
    """`costs` is W by node: infinite without a feasible policy, and NaN where the problem is undefined.

    `objective` is a cost, `error` bounds its distance from the fixed point, and `straying` is the share of the
    policy's stages that leave the dense ranges of the knots.
    """

    costs: Array
    objective: float
    error: float
    sweeps: int
    straying: float


def ahead(model: Model, values: Any, node: int, discount: float, size: int) -> Any:
    """The discounted mean of what follows a node."""
    parts = [discount * chance * values[child] for child, chance in model.graph.successors[node].items() if discount]
    return sum(parts[1:], parts[0]) if parts else np.zeros(size)


def _at_start(model: Model, values: Any, start: Any) -> float:
    return float(sum(chance * (start @ values[node])[0] for node, chance in model.graph.starts.items()))


def induction(model: Model, tables: Callable[[int, Array], Tables], start: sparse.csr_array, strays: bool) -> Found:
    """`tables` is given a node and W so far. `start` reads the initial state from the lattice."""
    size = start.shape[1]
    costs, straying = np.empty((model.graph.size, size)), dict[int, Array]()
    for node in model.graph.backward_order or []:
        status(f"Grid: {size:,} states, node {node}")
        costs[node], chosen = (stage := tables(node, costs)).backup(ahead(model, costs, node, model.discount, size))
        if strays:
            chain = stage.chain(np.isfinite(costs[node]), chosen)
            straying[node] = chain.amounts[:, 1] + chain.mean(ahead(model, straying, node, model.discount, size))
    share = _at_start(model, straying, start) / model.duration if strays else 0.0
    return Found(costs, _at_start(model, costs, start), 0.0, 1, share)


def phases(graph: Graph) -> list[list[int]]:
    """The nodes by their place in the graph's period: each leads only to the next. The first start is in the first."""
    links: list[list[tuple[int, int]]] = [[(child, 1) for child in row] for row in graph.successors]
    for node, row in enumerate(graph.successors):
        for child in row:
            links[child].append((node, -1))
    depths, period = dict[int, int](), 0
    for root in [*graph.starts, *range(graph.size)]:
        waiting = [] if root in depths else [root]
        depths.setdefault(root, 0)
        for node in waiting:
            for other, step in links[node]:
                waiting += [other] * (other not in depths)
                period = math.gcd(period, depths[node] + step - depths.setdefault(other, depths[node] + step))
    found: list[list[int]] = [[] for _ in range(period)]
    for node, depth in depths.items():
        found[depth % period].append(node)
    return found


def grows(model: Model) -> bool:
    """Whether some stage multiplies what follows it by a factor that varies."""
    return any(isinstance(stage.growth, Expr) for stage in model.stages)


class Cycle:
    """Only the first phase's values are unknown: a sweep goes once round the period, back to them."""

    def __init__(self, model: Model, tables: Sequence[Tables], start: sparse.csr_array) -> None:
        self.model, self.tables, self.start, self.size = model, tables, start, start.shape[1]
        self.phases = phases(model.graph)
        self.first, self.discount = self.phases[0], 1 - VANISHING if model.average else model.discount
        #: Where what follows is multiplied, a poor policy may have no value at all, so only sweeps are safe.
        self.grows = grows(model)
        #: Whether adding a constant to W adds the same to every state in a sweep.
        self.relative = not (model.endless or model.graph.exits.any() or self.grows)
        self.origin = int(start.indices[start.data.argmax()])
        self.count = len(self.first) * self.size
        self.ambiguous = any(isinstance(layer, Weighing) for stage in tables for layer in stage.layers)

    def _round(self, values: Any, apply: Callable[[int, Any], Any], discount: float) -> dict[int, Any]:
        rows = {node: values[k * self.size : (k + 1) * self.size] for k, node in enumerate(self.first)}
        for phase in reversed(self.phases):
            later = {node: ahead(self.model, rows, node, discount, self.size) for node in phase}
            nothing = 0 * values[: self.size] if sparse.issparse(values) else None
            rows |= {
                n: apply(n, nothing if nothing is not None and not sparse.issparse(v) else v) for n, v in later.items()
            }
        return rows

    def _firsts(self, rows: dict[int, Any]) -> Array:
        return np.concatenate([rows[node] for node in self.first])

    def sweep(self, values: Array, kept: dict[int, Any] | None = None) -> tuple[dict[int, Array], dict[int, Any]]:
        chosen = {}

        def backup(node: int, later: Array) -> Array:
            found, chosen[node] = self.tables[node].backup(later, kept[node] if kept else None)
            return found

        return self._round(values, backup, self.discount), chosen

    def _chains(self, rows: dict[int, Array], chosen: dict[int, Any]) -> dict[int, Chain]:
        return {node: self.tables[node].chain(np.isfinite(values), chosen[node]) for node, values in rows.items()}

    def _summed(self, chains: dict[int, Chain], column: int, discount: float) -> Array:
        """One round's cost or straying."""
        rows = self._round(
            np.zeros(self.count), lambda n, v: chains[n].amounts[:, column] + chains[n].mean(v), discount
        )
        return self._firsts(rows)

    def _solved(self, chains: dict[int, Chain], amounts: Array, guess: Array, discount: float) -> tuple[Array, float]:
        """The values under fixed decisions, with their change in a round if they are relative."""

        def moved(values: Any) -> dict[int, Any]:
            return self._round(values, lambda node, later: chains[node].mean(later), discount)

        def left_side(unknown: Array) -> Array:
            timing.check()
            values, gain = self._apart(unknown.ravel())
            return values - self._firsts(moved(values)) + gain * allowed

        allowed, solved = np.isfinite(guess), False
        unknown = np.where(allowed, guess, 0.0)
        width = math.prod(f.nnz / max(f.shape[0], 1) for phase in self.phases for f in chains[phase[0]].factors)
        flat = len(self.tables[0].shape) + (len(self.first) > 1) <= 2
        direct = (
            self.count <= (_MANY_IF_FLAT if flat else _SOME) and self.count * min(width, self.count) <= _MOST_ENTRIES
        )
        # Elimination cannot be stopped, and with wide rows it fills in.
        direct &= self.count * min(width, self.count) ** 2 * _ELIMINATING < min(timing.left(), _LONGEST_ELIMINATION)
        if not direct or self.count * len(self.phases) > _FEW or width > _WIDE:
            # Each equation counts by its own size, or a far state's penalty would drown those that matter.
            sizes = np.abs(unknown) + np.abs(amounts)
            sizes += sizes[self.origin] or np.min(sizes, initial=1.0, where=sizes > 0)
            operator = LinearOperator((self.count,) * 2, lambda y: left_side(y.ravel() * sizes) / sizes, dtype=float)
            limits = {"rtol": _KRYLOV_TOLERANCE, "restart": _RESTART, "maxiter": _RESTARTS}
            unknown, failed = gmres(operator, amounts / sizes, unknown / sizes, **limits)
            unknown *= sizes
            solved = not failed or not direct
        if not solved:
            rows = moved(identity := sparse.eye_array(self.count, format="csr"))
            matrix = (identity - sparse.vstack([rows[node] for node in self.first])).tocsc()
            if self.relative:
                gain = sparse.csc_array(1.0 * allowed[:, None])
                matrix = sparse.hstack([matrix[:, : self.origin], gain, matrix[:, self.origin + 1 :]], format="csc")
            unknown = (factors := splu(matrix)).solve(amounts)
            unknown += factors.solve(amounts - matrix @ unknown)
        values, gain = self._apart(unknown)
        return np.where(allowed, values, guess), gain

    def _apart(self, unknown: Array) -> tuple[Array, float]:
        """Relative values are zero at the origin, whose place holds the gain."""
        if not self.relative:
            return unknown, 0.0
        values = unknown.copy()
        values[self.origin] = 0.0
        return values, float(unknown[self.origin])

    def _policy_values(self, rows: dict[int, Array], chosen: dict[int, Any], enough: float) -> Array:
        """Against the worst case for these decisions, as in Hoffman and Karp's method."""
        values = self._shifted(self._firsts(rows))
        for _ in range(_MOST_REPLIES):
            chains = self._chains(rows, chosen)
            values = self._solved(chains, self._summed(chains, 0, self.discount), values, self.discount)[0]
            if not self.ambiguous:
                break
            rows, chosen = self.sweep(values, chosen)
            if self._change(values, self._firsts(rows))[1] <= enough:
                break
        return values

    def _shifted(self, values: Array) -> Array:
        return values - values[self.origin] if self.relative else values

    def _change(self, old: Array, new: Array) -> tuple[float, float]:
        """What a sweep adds to every state, and how far from that any is."""
        allowed = np.isfinite(new)
        change, rounding = new[allowed] - old[allowed], _ROUNDING * np.abs(new[allowed])
        low, high = (change + rounding).min(), (change - rounding).max()
        if not self.relative:
            return 0.0, max(-low, high, 0.0)
        return float(np.clip(new[self.origin] - old[self.origin], min(low, high), max(low, high))), max(high - low, 0.0)

    def _found(self, rows: dict[int, Array], gain: float, change: float, sweeps: int) -> Found:
        model, period = self.model, len(self.phases)
        costs, left = np.array([rows[node] for node in range(model.graph.size)]), np.empty((model.graph.size, 1))
        for k, phase in enumerate(self.phases):
            left[phase] = period - k
        if model.average:
            costs -= left * gain / period
            return Found(costs - _at_start(model, costs, self.start), gain / period, change / period, sweeps, 0.0)
        rounds = 1 / (1 - self.discount**period) if self.relative else model.stages_ahead
        costs += self.discount**left * gain * rounds
        return Found(costs, _at_start(model, costs, self.start), change * rounds, sweeps, 0.0)

    def solve(self, tolerance: float, strays: bool, costs: Array | None = None, most: int = _MOST_SWEEPS) -> Found:
        """From `costs`, in at `most` so many sweeps. Out of time, it gives the last sweep, if there was one."""
        values = np.zeros(self.count) if costs is None else self._shifted(costs[self.first].ravel())
        changes, found = list[float](), None
        newton, decided = False, list[Array]()
        try:
            for sweeps in range(1, most + 1):
                status(f"Grid: {self.size:,} states, sweep {sweeps}")
                rows, chosen = self.sweep(values)
                new = self._firsts(rows)
                if not np.isfinite(lost := _at_start(self.model, rows, self.start)):
                    return Found(np.array([rows[node] for node in sorted(rows)]), lost, 0.0, sweeps, 0.0)
                if (np.isfinite(new) != np.isfinite(values)).any():
                    found, values = found or self._found(rows, 0.0, np.inf, sweeps), self._shifted(new)
                    continue
                gain, change = self._change(values, new)
                found = self._found(rows, gain, change, sweeps)
                if self.grows and change:
                    shrinks = change / changes[-1] if changes else 1.0
                    found = found._replace(error=max(found.error, change / (1 - shrinks)) if shrinks < 1 else np.inf)
                before, decided = decided, self._decisions(chosen) if newton else []
                same = bool(before) and all(map(np.array_equal, before, decided))
                stalled = (
                    newton and change > changes[-1] / 2 and (same or found.error <= _SETTLED * abs(found.objective))
                )
                settled = found.error <= tolerance * abs(found.objective) or not change
                # With no discount, standing still changes the values by next to nothing, whatever it is worth.
                if (same and (settled or stalled)) if self.model.endless else (settled or stalled):
                    break
                changes.append(change)
                slow = len(changes) >= _FIRST_SWEEPS and change > _SLOW * changes[-1 - _SPAN]
                newton |= slow or settled or (self.count * len(self.phases) <= _FEW and len(changes) > _SPAN)
                newton &= not self.grows
                values = self._policy_values(rows, chosen, change * tolerance) if newton else self._shifted(new)
            assert found is not None
            return self._checked(found, rows, chosen, strays)
        except timing.OutOfTime:
            if found is None:
                raise
            doubtful = strays or self.model.endless
            return found._replace(error=np.inf) if doubtful else found

    def _decisions(self, chosen: dict[int, Any]) -> list[Array]:
        pairs = (pair for node, own in chosen.items() for pair in zip(self.tables[node].layers, own))
        return [options for layer, options in pairs if isinstance(layer, Choice)]

    def _checked(self, found: Found, rows: dict[int, Array], chosen: dict[int, Any], strays: bool) -> Found:
        model, values = self.model, self._shifted(self._firsts(rows))
        allowed = np.isfinite(values)
        large = model.average and VANISHING * np.ptp(values[allowed]) > _APART * abs(found.objective)
        if not (strays or large or model.endless):
            return found
        chains, zero = self._chains(rows, chosen), np.where(allowed, 0.0, values)
        if model.endless:
            size = np.abs(values[allowed]).max()
            going = allowed & (np.abs(values) > _NOTHING * size)
            stages = self._solved(chains, 1.0 * going, zero, self.discount)[0][self.origin] * len(self.phases)
            if not stages <= LONGEST:
                raise SocfwError(NEVER_ENDS)
            model.absorbed_within = max(2.0, 2 * stages, model.absorbed_within or 0.0)
        if large:
            discount = 1 - VANISHING / 10
            nearer = self._solved(chains, self._summed(chains, 0, discount), values, discount)[0]
            with np.errstate(invalid="ignore"):
                apart = (abs(nearer) > 2 * abs(values)) & (VANISHING * abs(values) > _APART * abs(found.objective))
            if apart.any() and (apart & self._reachable(rows)).any():
                raise SocfwError(
                    "The long-run average depends on where the states end up: they have several closed classes, "
                    "which cannot be left and have different averages. Give a discount below 1 in place of average, "
                    "or let the classes lead to each other."
                )
        if not strays:
            return found
        total, gain = self._solved(chains, self._summed(chains, 1, self.discount), zero, self.discount)
        share = gain / len(self.phases) if self.relative else total[self.origin] / model.duration
        return found._replace(straying=abs(share))

    def _reachable(self, rows: dict[int, Array]) -> Array:
        """The first phase's states that some policy reaches."""
        seen = {node: np.zeros(self.size, bool) for node in rows}
        waiting = [(node, self.start.indices.astype(np.int64)) for node in self.model.graph.starts]
        for node, points in waiting:
            timing.check()
            if len(new := points[~seen[node][points] & np.isfinite(rows[node][points])]):
                seen[node][new] = True
                onward = self.tables[node].reached(new)
                waiting += [(child, onward) for child in self.model.graph.successors[node]]
        return self._firsts(seen)
