"""Some episodes of a backtest, as one contender plays them."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ....arrays import Array
from ....errors import SocfwError
from ....model.extras import extras
from ....model.model import Model
from ..contenders import describe_failure
from .refits import PlainRefit, Refit

_SHORTEST_STRETCH = 12  # rows: for fewer, setting one up takes longer than it saves

Observe = Callable[[Model, int, Array, int], Array]


class Episodes:
    """`nodes` is episodes by stages. `states` has each episode's state, and `rows` the row that it is to play next."""

    def __init__(self, starts: Array, nodes: Array, states: Array, priced: bool) -> None:
        self.priced = priced
        self.starts, self.nodes, self.states = starts, nodes, states
        self.rows, self.ends, self.totals = starts.copy(), starts + nodes.shape[1], np.zeros(len(starts))
        self.logs: list[list[list[float]]] = [[] for _ in starts]
        self.errors: dict[int, list[Any]] = {}

    def _waiting(self, row: int) -> Array:
        return np.flatnonzero((self.rows == row) & (row < self.ends))

    def _stop(self, episode: int, row: int, why: str) -> None:
        self.errors[episode], self.ends[episode] = [row, why], row

    def fail(self, rows: list[int], why: str) -> None:
        """There is no policy for these rows."""
        for row in rows:
            for episode in self._waiting(row).tolist():
                self._stop(episode, row, why)

    def play_rows(self, refit: PlainRefit | Refit, rows: list[int], observe: Observe) -> None:
        for row in rows:
            if len(live := self._waiting(row)):
                nodes = self.nodes[live, row - self.starts[live]]
                for node in np.unique(nodes):
                    self._play(refit, row, live[nodes == node], observe)

    def _play(self, refit: PlainRefit | Refit, row: int, live: Array, observe: Observe) -> None:
        model, start, x = refit.base, int(self.starts[live[0]]), self.states[live]
        node = int(self.nodes[live[0], row - start])
        try:
            xi = observe(model, node, x, row)
            u = refit.decide(row, start, node, x, xi)
            step = model.step(node, x, xi, u)
            prices = (
                refit.prices(row, start, node, (x, xi, u)) if self.priced and model.stages[node].named.size else None
            )
            shown = [extras(model).columns(node, x, xi, u, prices)] if extras(model).labels else []
        except Exception as error:
            if len(live) == 1:
                self._stop(int(live[0]), row, describe_failure(error))
            for episode in live if len(live) > 1 else ():  # one at a time, to find which failed
                self._play(refit, row, np.array([episode]), observe)
            return
        self.totals[live] += model.discount ** (row - self.starts[live]) * model.with_terminal(node, step)
        self.states[live], self.rows[live] = step.next, row + 1
        for episode, line in zip(live, np.column_stack([x, xi, u, *shown, model.sign * step.cost]).tolist()):
            self.logs[episode].append(line)

    def play_stretches(self, refit: PlainRefit | Refit, end: int, noises: Array) -> None:
        """Each episode's rows before `end` at once. Whatever goes wrong is left for `play_rows` to meet and report."""
        for episode in np.flatnonzero(np.minimum(self.ends, end) - self.rows >= _SHORTEST_STRETCH).tolist():
            with suppress(SocfwError):
                self._play_stretch(refit, episode, noises[self.rows[episode] : min(self.ends[episode], end)])

    def _play_stretch(self, refit: PlainRefit | Refit, episode: int, noises: Array) -> None:
        model, start, first = refit.base, int(self.starts[episode]), int(self.rows[episode])
        nodes = self.nodes[episode, first - start : first - start + len(noises)]
        if (found := refit.stretch(first, start, nodes, self.states[episode], noises)) is None:
            return
        count = len(found.controls)
        x, u, alike = found.states[:count], found.controls, model.alike[nodes[:count]]
        costs, totals = np.empty(count), np.empty(count)
        for node in np.unique(alike).tolist():
            rows = np.flatnonzero(alike == node)
            step = model.step(node, x[rows], noises[rows], u[rows])
            costs[rows], totals[rows] = step.cost, model.with_terminal(node, step)
        self.totals[episode] += (model.discount ** np.arange(first - start, first - start + count) * totals).sum()
        self.states[episode], self.rows[episode] = found.states[count], first + count
        self.logs[episode] += np.column_stack([x, noises[:count], u, model.sign * costs]).tolist()

    def results(self, sign: float) -> dict[str, Any]:
        self.totals[list(self.errors)] = np.nan
        failed = [[episode, *why] for episode, why in sorted(self.errors.items())]
        return {
            "totals": (sign * self.totals).tolist(),
            "logs": self.logs,
            "errors": failed,
            "states": self.states.tolist(),
        }
