"""A refusal's remedy works: it does not send the user to a solver that sends them back."""

import re

import pytest

import socfw

SOLVERS = {
    "Grid": socfw.Grid(points=3),
    "SDDP": socfw.SDDP(iterations=1),
    "ExtensiveForm": socfw.ExtensiveForm(),
    "RecedingHorizon": socfw.RecedingHorizon(lookahead=2),
}
OPTIMISTIC = socfw.DOO(socfw.TotalVariation(0.1))


class Stores(socfw.Problem):
    discount, noises = 0.5, ("demand",)

    def __init__(self, count, convex=True):
        self.convex = convex
        self.states = {"held": socfw.State(0, [1] * count, initial=0.5)}
        self.controls = {"kept": socfw.Control(0, [1] * count)}

    def transition(self, s):
        return {"held": s.kept}

    def objective(self, s):
        kept = socfw.math.sum(s.kept)
        cost = socfw.math.maximum(kept - s.demand, s.demand - socfw.math.sum(s.held))
        return cost if self.convex else cost + s.held[0] * s.kept[0] * kept


def refusal(problem, method, solver):
    try:
        socfw.solve(problem, [0.5, 1.5], method, solver)
    except socfw.UnsupportedError as error:
        return str(error)
    return None


@pytest.mark.parametrize(
    "problem, method", [(Stores(4, False), socfw.SDP()), (Stores(5, False), socfw.SDP()), (Stores(4), OPTIMISTIC)]
)
def test_a_solver_that_refuses_too_is_named_only_with_its_condition(problem, method):
    refusals = {name: refusal(problem, method, solver) for name, solver in SOLVERS.items()}
    assert all(refusals.values()) and "socfw.Grid" not in refusals["Grid"]
    for text in refusals.values():
        for named in re.finditer(rf"socfw\.({'|'.join(SOLVERS)})\b(,? if )?", text):
            assert named[2], text


@pytest.mark.filterwarnings("ignore::socfw.SocfwWarning")
def test_the_remedies_that_are_offered_work():
    assert "convex" in refusal(Stores(5, False), socfw.SDP(), SOLVERS["Grid"])
    assert refusal(Stores(5), socfw.SDP(), SOLVERS["SDDP"]) is None
    assert "Use another method" in refusal(Stores(4), OPTIMISTIC, SOLVERS["SDDP"])
    assert refusal(Stores(4), socfw.DRO(OPTIMISTIC.ambiguity), SOLVERS["SDDP"]) is None
    assert "Use socfw.MPC()" in refusal(Stores(4), OPTIMISTIC, SOLVERS["RecedingHorizon"])
    assert refusal(Stores(4), socfw.MPC(), SOLVERS["RecedingHorizon"]) is None
