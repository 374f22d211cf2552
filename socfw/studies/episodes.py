"""Some episodes of a backtest, as one controller plays them."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Array
from ..control.contenders import describe_failure
from ..control.fit import Fit
from ..control.rows import Rows
from ..model.extras import extras
from ..model.model import Model, Step
from ..solvers.trees.hedging import stateless

_SHORTEST_STRETCH = 12  # rows: for fewer, setting one up takes longer than it saves, unless there is no state

# From the number of rows played to a reason to stop, or to nothing.
Watch: TypeAlias = Callable[[int], str]


class Episodes:
    """Each runs from its row in `starts` to that before `ends`. `states` has its state, and `at` its next row."""

    def __init__(
        self, rows: Rows, starts: Array, ends: Array, states: Array, priced: bool, watch: Watch | None
    ) -> None:
        self.watch = watch
        self.rows, self.starts, self.ends, self.states, self.priced = rows, starts, ends, states, priced
        self.at, self.totals = starts.copy(), np.zeros(len(starts))
        self.logs: list[list[list[float]]] = [[] for _ in starts]
        self.errors: dict[int, list[Any]] = {}

    def _waiting(self, row: int) -> Array:
        return np.flatnonzero((self.at == row) & (row < self.ends))

    def _stop(self, episode: int, row: int, why: str) -> None:
        self.errors[episode], self.ends[episode] = [row, why], row

    def running(self, row: int) -> bool:
        """Whether any episode has this row or a later one to play. All stop here if the watch says so."""
        left = np.flatnonzero(self.at < self.ends).tolist()
        if left and self.watch and (why := self.watch(row - int(self.starts[0]))):
            for episode in left:
                self._stop(episode, int(self.at[episode]), why)
            return False
        return bool(left)

    def fail(self, served: list[int], why: str) -> None:
        """There is no policy for these rows."""
        for row in served:
            for episode in self._waiting(row).tolist():
                self._stop(episode, row, why)

    def _earned(self, model: Model, node: int, step: Step, last: Array) -> Array:
        """With any terminal value. The clocks may repeat the last stage, and only the `last` row then ends it."""
        total = model.with_terminal(node, step)
        return np.where(last, total, step.cost) if self.rows.by_date else total

    def play_rows(self, fit: Fit, served: list[int]) -> None:
        for row in served:
            live = self._waiting(row)
            # On a cycle one policy serves every episode, so they are asked about together.
            groups = [live] if fit.base.graph.cyclic else live[:, None]
            for group in groups if len(live) and self.running(row) else ():
                self._play(fit, row, group)

    def _play(self, fit: Fit, row: int, live: Array) -> None:
        model, start, x = fit.base, int(self.starts[live[0]]), self.states[live]
        node = self.rows.node(row, start)
        try:
            xi = fit.observed(self.rows, row, node, x)
            question = fit.ask(self.rows, row, start, node, x, xi)
            u = question.controls()
            step = model.step(node, x, xi, u)
            prices = question.prices(u) if self.priced and model.stages[node].named.size else None
            shown = [extras(model).columns(node, x, xi, u, prices)] if extras(model).labels else []
        except Exception as error:
            if len(live) == 1:
                self._stop(int(live[0]), row, describe_failure(error))
            for episode in live if len(live) > 1 else ():  # one at a time, to find which failed
                self._play(fit, row, np.array([episode]))
            return
        earned = self._earned(model, node, step, self.ends[live] == row + 1)
        self.totals[live] += model.discount ** (row - self.starts[live]) * earned
        self.states[live], self.at[live] = step.next, row + 1
        for episode, line in zip(live, np.column_stack([x, xi, u, *shown, model.sign * step.cost]).tolist()):
            self.logs[episode].append(line)

    def play_stretches(self, fit: Fit, end: int) -> None:
        """Each episode's rows before `end` at once. Whatever goes wrong is left for `play_rows` to meet and report."""
        shortest = 2 if stateless(fit.base) else _SHORTEST_STRETCH
        for episode in np.flatnonzero(np.minimum(self.ends, end) - self.at >= shortest).tolist():
            with suppress(Exception):
                self._play_stretch(fit, episode, np.arange(self.at[episode], min(self.ends[episode], end)))

    def _play_stretch(self, fit: Fit, episode: int, wanted: Array) -> None:
        model, start, rows = fit.base, int(self.starts[episode]), self.rows
        nodes = wanted - start if rows.nodes is None else rows.nodes[wanted]
        if (found := fit.stretch(rows, int(wanted[0]), start, nodes, self.states[episode])) is None:
            return
        played = wanted[: (count := len(found.controls))]
        x, noises, u = found.states[:count], rows.history.values[played], found.controls
        costs, totals, alike = np.empty(count), np.empty(count), model.alike[nodes[:count]]
        for node in np.unique(alike).tolist():
            here = np.flatnonzero(alike == node)
            step = model.step(node, x[here], noises[here], u[here])
            costs[here], totals[here] = (
                step.cost,
                self._earned(model, node, step, played[here] + 1 == self.ends[episode]),
            )
        self.totals[episode] += (model.discount ** (played - start) * totals).sum()
        self.states[episode], self.at[episode] = found.states[count], wanted[0] + count
        self.logs[episode] += np.column_stack([x, noises, u, model.sign * costs]).tolist()

    def results(self, sign: float) -> dict[str, Any]:
        self.totals[list(self.errors)] = np.nan
        failed = [[episode, *why] for episode, why in sorted(self.errors.items())]
        return {
            "totals": (sign * self.totals).tolist(),
            "logs": self.logs,
            "errors": failed,
            "states": self.states.tolist(),
        }
