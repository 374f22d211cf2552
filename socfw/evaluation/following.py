"""Plays a policy where the noise comes from another process than the one that it was solved with.

The policy sees only the problem's own states and noises, and keeps its own memory of them.
"""

import numpy as np

from ..arrays import Array
from ..control.fit import own_model, replans
from ..errors import SocfwError, UnsupportedError
from ..model.model import Model
from ..model.policy import Policy, require_same_outline
from ..model.problem import Values
from ..noise.rollout import Player, Remembering
from ..processes.forecast import Forecast
from ..reductions.joined import JoinedModel
from ..reductions.memory import MemoryModel
from ..solvers.trees.planning import PlanningPolicy


def played_in(model: Model, policy: Policy) -> Policy:
    """The policy as one of `model`, whose noise is the truth."""
    own, joined = own_model(policy), isinstance(model, JoinedModel)
    if own is None:
        return Translated(policy) if joined else policy
    require_same_outline(own.base, model.base)
    in_step = not own.timeline.extended
    if isinstance(model, JoinedModel):
        if own.process.season and model.process.season and own.timeline.clock.seconds != model.timeline.clock.seconds:
            raise SocfwError(
                f"The policy's process has rows {own.timeline.clock} apart, and the truth {model.timeline.clock}. "
                "Fit both to histories with one time step."
            )
        in_step |= own.timeline.places == model.timeline.places and not replans(policy)
        if in_step and own.process is model.process and type(own) is type(model) and own.graph.size == model.graph.size:
            return policy
    forgets = own.process.lags is not None and own.process.lags <= 1
    return Translated(policy) if in_step and forgets and not replans(policy) else Following(policy)


class Translated(Policy):
    """A policy whose decision depends on this stage's observation, and on no earlier one."""

    def __init__(self, policy: Policy) -> None:
        super().__init__(policy.problem)
        self.policy, self.fast = policy, policy.fast

    def decide(self, s: Values) -> dict[str, object]:
        return dict(self.policy.decide(s))

    def _place(self, own: JoinedModel, model: Model, node: int) -> int:
        if own.timeline.extended and isinstance(model, JoinedModel):
            return model.place(node)
        return own.timeline.place(model.stages[node].node, 0)

    def act(self, model: Model, node: int, states: Array, noises: Array) -> Array:
        own, (x, xi) = own_model(self.policy), model.reveal(node, states, noises)
        if own is None:
            return self.policy.act(model.base, model.stages[node].node, x, xi)
        blank = np.tile(own.process.layout.initial, (len(x), 1))
        return own.decide(self.policy, self._place(own, model, node), x, blank, xi)

    def prices(self, model: Model, node: int, states: Array, noises: Array, controls: Array) -> Array:
        own, (x, xi) = own_model(self.policy), model.reveal(node, states, noises)
        if own is None:
            return self.policy.prices(model.base, model.stages[node].node, x, xi, controls)
        blank = np.tile(own.process.layout.initial, (len(x), 1))
        return own.prices(self.policy, self._place(own, model, node), (x, blank, xi), controls)


class Following(Remembering):
    """A policy whose memory, or whose season, must be carried along each path."""

    def __init__(self, policy: Policy) -> None:
        super().__init__(policy.problem)
        self.policy, self.fast = policy, policy.fast

    def decide(self, s: Values) -> dict[str, object]:
        raise UnsupportedError(
            "This policy remembers more than the truth's state shows, so it can only be followed along paths. "
            "Use socfw.Simulation(), or leave the evaluator out."
        )

    def player(self, model: Model, paths: int) -> Player:
        policy, own = self.policy, own_model(self.policy)
        assert own is not None
        timeline, process, first = own.timeline, own.process, own.timeline.first
        if isinstance(model, JoinedModel):
            # The policy begins with what the truth's own past shows, and in the truth's season.
            past = model.process.history.values[:, model.columns][:, own.order]
            if timeline.by_date and model.timeline.by_date:
                first = timeline.phase_at(model.timeline.tick(model.timeline.first))
            if isinstance(own, MemoryModel) or (replans(policy) and len(past) >= len(process.history)):
                now = model.process.history.now if timeline.clock == model.timeline.clock else process.now
                process = process.starting(process.ending_before(past, now), now)
        memory = np.tile(process.latest, (paths, 1))
        seen = [process.history.values] * paths

        def play(stage: int, node: int, rows: Array, states: Array, noises: Array) -> Array:
            x, xi = model.reveal(node, states, noises)
            place = timeline.place(model.stages[node].node, timeline.following(first, stage))
            before, memory[rows] = memory[rows], own.remember(place, memory[rows], xi)
            if not (isinstance(policy, PlanningPolicy) and isinstance(process, Forecast)):
                return own.decide(policy, place, x, before, xi)
            controls, now = [], process.now + stage
            for k, path in enumerate(rows.tolist()):
                seen[path] = np.vstack([seen[path], xi[k, own.order]])[-max(len(process.history), process.period) :]
                planner = policy.following(process, process.ending_before(seen[path], now + 1))
                controls.append(own.decide(planner, place, x[k : k + 1], before[k : k + 1], xi[k : k + 1]))
            return np.vstack(controls)

        return play
