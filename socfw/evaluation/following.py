"""Plays a policy where the noise comes from another process than the one that it was solved with.

The policy sees only the problem's own states and noises, and keeps its own memory of them.
"""

from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import SocfwError, UnsupportedError
from ..model.model import Model
from ..model.policy import Player, Policy, Question, require_same_outline
from ..model.problem import Values
from ..reductions.joined import joined_model


def played_in(model: Model, policy: Policy) -> Policy:
    """The policy as one of `model`, whose noise is the truth."""
    if (own := joined_model(policy)) is None:
        return policy if model.process is None else Translated(policy)
    require_same_outline(own.base, model.base)
    in_step = not own.timeline.extended
    if model.process is not None:
        if own.process.season and model.process.season and own.timeline.clock.seconds != model.timeline.clock.seconds:
            raise SocfwError(
                f"The policy's process has rows {own.timeline.clock} apart, and the truth {model.timeline.clock}. "
                "Fit both to histories with one time step."
            )
        same = (own.timeline.nodes, own.timeline.phases) == (model.timeline.nodes, model.timeline.phases)
        in_step |= same and not policy._takes_new_forecasts
        if in_step and own.process is model.process and type(own) is type(model) and own.graph.size == model.graph.size:
            return policy
    forgets = own.process.lags is not None and own.process.lags <= 1
    return Translated(policy) if in_step and forgets and not policy._takes_new_forecasts else Following(policy)


class Translated(Policy):
    """A policy whose decision depends on this stage's observation, and on no earlier one."""

    def __init__(self, policy: Policy) -> None:
        super().__init__(policy.problem)
        self.policy, self.fast = policy, policy.fast

    def decide(self, s: Values) -> dict[str, object]:
        return dict(self.policy.decide(s))

    def _question(self, model: Model, node: int, states: Array, noises: Array) -> Question:
        own, (x, xi) = joined_model(self.policy), model.reveal(node, states, noises)
        if own is None:
            return Question.plain(self.policy, model.base, model.stages[node].node, x, xi)
        # A timeline that repeats some node is the truth's too, or the policy would not have been translated.
        phased = model.phased_node(node) if own.timeline.extended else own.timeline.index_of(model.stages[node].node, 0)
        return own.question(self.policy, phased, x, np.tile(own.process.layout.initial, (len(x), 1)), xi)

    def act(self, model: Model, node: int, states: Array, noises: Array) -> Array:
        return self._question(model, node, states, noises).controls()

    def prices(self, model: Model, node: int, states: Array, noises: Array, controls: Array) -> Array:
        return self._question(model, node, states, noises).prices(controls)


class Following(Policy):
    """A policy whose memory, or whose season, must be carried along each path."""

    _needs_paths = True

    def __init__(self, policy: Policy) -> None:
        super().__init__(policy.problem)
        self.policy, self.fast = policy, policy.fast

    def decide(self, s: Values) -> dict[str, object]:
        raise UnsupportedError(
            "This policy remembers more than the truth's state shows, so it can only be followed along paths. "
            "Use socfw.Simulation(), or leave the evaluator out."
        )

    def _path_player(self, model: Model, paths: int) -> Player:
        policy, own = self.policy, joined_model(self.policy)
        assert own is not None
        timeline, first = own.timeline, own.timeline.first
        process: Any = own.process  # a Forecast, if the policy replans
        if model.process is not None:
            # The policy begins with what the truth's own past shows, and in the truth's season.
            past = model.past_noises[:, own.order]
            if timeline.by_date and model.timeline.by_date:
                first = timeline.phase_at(model.timeline.tick(model.timeline.first))
            if own.memory_size or (policy._takes_new_forecasts and len(past) >= len(process.history)):
                now = model.process.history.now if timeline.clock == model.timeline.clock else process.now
                process = process.starting(process.ending_before(past, now), now)
        memory = np.tile(process.latest, (paths, 1))
        seen = [process.history.values] * paths

        def play(stage: int, node: int, rows: Array, states: Array, noises: Array) -> Array:
            x, xi = model.reveal(node, states, noises)
            phased = timeline.index_of(model.stages[node].node, timeline.following(first, stage))
            before, memory[rows] = memory[rows], own.remember(phased, memory[rows], xi)
            if not policy._takes_new_forecasts:
                return own.question(policy, phased, x, before, xi).controls()
            controls, now = [], process.now + stage
            for k, path in enumerate(rows.tolist()):
                seen[path] = np.vstack([seen[path], xi[k, own.order]])[-max(len(process.history), process.period) :]
                planner = policy._on_forecast(process, process.ending_before(seen[path], now + 1))
                controls.append(own.question(planner, phased, x[[k]], before[[k]], xi[[k]]).controls())
            return np.vstack(controls)

        return play
