"""Some episodes of a backtest, as one controller plays them."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Array
from ..control.contenders import describe_failure
from ..control.fit import Fit
from ..control.rows import Position, Rows
from ..errors import SocfwError, warn
from ..model.extras import extras
from ..model.model import Model, Step
from ..solvers.trees.hedging import stateless

_FEWEST_AT_ONCE = 12  # rows: for fewer, setting them up takes longer than it saves, unless there is no state

# From the number of rows played to a reason to stop, or to nothing.
Watch: TypeAlias = Callable[[int], str]


class Episodes:
    """Each runs from its row in `starts` to that before `ends`. It has got to `states` and `next_rows`."""

    def __init__(
        self, rows: Rows, starts: Array, ends: Array, states: Array, priced: bool, watch: Watch | None
    ) -> None:
        self.watch = watch
        self.rows, self.starts, self.ends, self.states, self.priced = rows, starts, ends, states, priced
        self.next_rows, self.totals = starts.copy(), np.zeros(len(starts))
        self.logs: list[list[list[float]]] = [[] for _ in starts]
        self.errors: dict[int, list[Any]] = {}

    def _waiting(self, row: int) -> Array:
        return np.flatnonzero((self.next_rows == row) & (row < self.ends))

    def _stop(self, episode: int, row: int, why: str) -> None:
        self.errors[episode], self.ends[episode] = [row, why], row

    def running(self, row: int) -> bool:
        """Whether any episode has this row or a later one to play. All stop here if the watch says so."""
        left = np.flatnonzero(self.next_rows < self.ends).tolist()
        if left and self.watch and (why := self.watch(row - int(self.starts[0]))):
            for episode in left:
                self._stop(episode, int(self.next_rows[episode]), why)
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

    def play(self, fit: Fit, served: list[int], at_once: bool) -> None:
        """The rows that one refit serves. With `at_once`, as many as can be are first played an episode at a time."""
        faults = self._play_each_at_once(fit, served[-1] + 1) if at_once else {}
        self._play_row_by_row(fit, served)
        # A fault in the user's code stops the episode row by row too. Any other is socfw's own.
        for episode in faults.keys() - self.errors.keys():
            warn(
                "at once",
                f"Some rows could not be played at once, and were played one by one, which is slower but gives the "
                f"same result. The fault was {faults[episode]}",
            )

    def _play_row_by_row(self, fit: Fit, served: list[int]) -> None:
        for row in served:
            live = self._waiting(row)
            # On a cycle one policy serves every episode, so they are asked about together.
            groups = [live] if fit.base.graph.cyclic else live[:, None]
            for group in groups if len(live) and self.running(row) else ():
                self._play_row(fit, row, group)

    def _play_row(self, fit: Fit, row: int, live: Array) -> None:
        model, start, x = fit.base, int(self.starts[live[0]]), self.states[live]
        node = self.rows.node(row, start)
        try:
            question, xi, u, step = fit.decide(Position(self.rows, row, start, node), x)
            prices = question.prices(u) if self.priced and model.stages[node].named.size else None
            shown = [extras(model).columns(node, x, xi, u, prices)] if extras(model).labels else []
        except Exception as error:
            if len(live) == 1:
                self._stop(int(live[0]), row, describe_failure(error))
            for episode in live if len(live) > 1 else ():  # one at a time, to find which failed
                self._play_row(fit, row, np.array([episode]))
            return
        earned = self._earned(model, node, step, self.ends[live] == row + 1)
        self.totals[live] += model.discount ** (row - self.starts[live]) * earned
        self.states[live], self.next_rows[live] = step.next, row + 1
        for episode, line in zip(live, np.column_stack([x, xi, u, *shown, model.sign * step.cost]).tolist()):
            self.logs[episode].append(line)

    def _play_each_at_once(self, fit: Fit, end: int) -> dict[int, str]:
        """Each episode's rows before `end`. Rows that fail are left as they were. Returns the unforeseen faults."""
        fewest, faults = 2 if stateless(fit.base) else _FEWEST_AT_ONCE, {}
        for episode in np.flatnonzero(np.minimum(self.ends, end) - self.next_rows >= fewest).tolist():
            try:
                self._play_at_once(fit, episode, np.arange(self.next_rows[episode], min(self.ends[episode], end)))
            except SocfwError:
                pass  # a refusal, such as of a decision, which is then reported at its own row
            except Exception as error:
                faults[episode] = describe_failure(error)
        return faults

    def _play_at_once(self, fit: Fit, episode: int, wanted: Array) -> None:
        model, start, rows = fit.base, int(self.starts[episode]), self.rows
        nodes = wanted - start if rows.nodes is None else rows.nodes[wanted]
        found = fit.decide_rows(Position(rows, int(wanted[0]), start, int(nodes[0])), nodes, self.states[episode])
        if found is None or not len(found.controls):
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
        self.states[episode], self.next_rows[episode] = found.states[count], wanted[0] + count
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
