"""SDDP, the extensive form and receding-horizon MPC."""

import os
import signal

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, strategies as st
from models import INFLOWS, PRICES, SHOCKS, CyclicReservoir, FiveStageStock, LinearQuadratic, Storage, build, variant

import socfw
from problems import ROSP, ARPrice, Growth, Hydrothermal, Inventory, MultiReservoir
from socfw import (
    DOO,
    DRO,
    MPC,
    SDDP,
    SDP,
    Control,
    ExtensiveForm,
    Grid,
    RecedingHorizon,
    SocfwWarning,
    State,
    UnsupportedError,
    math as m,
)
from socfw.programs.backends.highs import Highs
from socfw.programs.program import Outcome


@pytest.mark.parametrize(
    "problem, data, method, expected",
    [
        (ROSP(), PRICES, SDP(), 1.531884),
        (ROSP(), PRICES, MPC(), 1.2),
        (Hydrothermal(), INFLOWS, SDP(), 374.145496),
        (Hydrothermal(), INFLOWS, MPC(), 154.756187),
        (Hydrothermal(), INFLOWS, DRO(socfw.MeanConstrained()), 600.649194),
        (Hydrothermal(), INFLOWS, DRO(socfw.CVaR(0.5)), 2189.863531),
        (CyclicReservoir(), CyclicReservoir.data, SDP(), 119.167),
        (FiveStageStock(), FiveStageStock.data, SDP(), -1.471),
    ],
)
def test_sddp_reference_values(problem, data, method, expected):
    solution = socfw.solve(problem, data, method, SDDP())
    assert solution.converged and solution.objective == pytest.approx(expected, rel=2e-4)
    if isinstance(problem, ROSP):
        kept = [0.6375, 0.41075, 0.25725] if isinstance(method, SDP) else [0.588, 0.188, 0]
        assert solution.policy(stock=1, price=[0.6, 1, 1.5]).controls["keep"] == pytest.approx(kept, abs=1e-2)


def test_three_stage_brazil(shared):
    problem = MultiReservoir(shared / "brazil", stages=3, first_inflow=[39717.564, 6632.5141, 15897.183, 2525.2938])
    assert len(problem.system.years) == 82
    assert socfw.solve(problem, problem.inflows(), SDP(), SDDP()).objective == pytest.approx(782_309.19, rel=1e-5)


@pytest.mark.parametrize(
    "ambiguity",
    [
        socfw.MeanVariance(points=5),
        socfw.Wasserstein(8, points=5),
        socfw.ChiSquared(0.3),
        socfw.KullbackLeibler(0.1),
        socfw.TotalVariation(0.2),
        socfw.FiniteFamily([[0, 90], [30]]),
        socfw.ConvexSet(lambda q, p: [q <= 1.5 * p]),
    ],
    ids=lambda ambiguity: type(ambiguity).__name__,
)
def test_three_solvers_agree_under_every_set(ambiguity):
    problem = variant(Hydrothermal, horizon=socfw.Finite(3))
    problem.initial_storage = 40
    grid, cuts, tree = (
        socfw.solve(problem, INFLOWS, DRO(ambiguity), s).objective for s in (Grid(points=201), SDDP(), ExtensiveForm())
    )
    assert cuts == pytest.approx(tree, rel=1e-5) and grid == pytest.approx(tree, rel=1e-3)


@st.composite
def linear_problems(draw):
    """Noise in right-hand sides, and perhaps in costs and coefficients. Priced slacks give recourse."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    size, sign = draw(st.integers(1, 3)), draw(st.sampled_from([1, -1]))
    in_cost, in_matrix = draw(st.booleans()), draw(st.booleans())
    a, b, c, d = (rng.integers(-2, 3, shape) / 2 for shape in [(size, size), (size, 3), (3, 3), size])
    horizon = draw(
        st.sampled_from([socfw.Finite(2), socfw.Finite(3), socfw.Graph([[0, 0.3, 0.6], [0, 0, 1], [0, 0, 0]])])
    )
    problem = build(
        sense="min" if sign > 0 else "max",
        horizon=horizon,
        discount=draw(st.sampled_from([0.8, 1])),
        noises=("v", "w"),
        states={"x": State(-2, np.full(size, 3), initial=1)},
        controls={"u": Control(-1, [1, 2, 3]), "slack": Control(np.full(size, -np.inf))},
        transition=lambda s: {"x": a @ s.x + (1 + in_matrix * s.w) * (b @ s.u) + s.v + s.slack},
        constraints=lambda s: [m.sum(s.u) <= 1 + s.w**2],
        objective=lambda s: sign * (m.dot(c[s.node] + in_cost * s.w, s.u) + m.dot(d, s.x) + 4 * m.sum(m.abs(s.slack))),
        terminal=lambda s: sign * m.maximum(s.x[0], 0),
    )
    return problem, rng.normal(size=(draw(st.integers(1, 3)), 2)).round(1), sign


@given(linear_problems(), st.sampled_from([SDP(), SDP(), MPC(), DRO(socfw.CVaR(0.6))]))
@pytest.mark.filterwarnings("ignore:.*gives the same as SDP:socfw.SocfwWarning")  # a case may have one sample
def test_sddp_equals_the_extensive_form_and_never_passes_it(case, method):
    problem, data, sign = case
    exact, cuts = (socfw.solve(problem, data, method, solver) for solver in (ExtensiveForm(), SDDP()))
    assert cuts.objective == pytest.approx(exact.objective, rel=1e-5, abs=1e-5)
    assert (sign * (cuts.history[:, 1] - exact.objective)).max() <= 1e-6
    if isinstance(method, SDP):
        assert socfw.evaluate(problem, cuts.policy, data).mean == pytest.approx(exact.objective, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("solver", [ExtensiveForm(), SDDP()], ids=repr)
@pytest.mark.parametrize("scale", [1, 1e4])
def test_conic_and_quadratic_stages_against_cvxpy(solver, scale):
    def cost(x, u, v, w, f):
        return (
            w * f.square(u - x) / scale
            + (u * u + u * v + v * v if f is m else f.square(u + v / 2) + 0.75 * f.square(v)) / scale
            - v * w
        )

    def curved(u, v, w, f):
        return f.exp(u) - w * f.log(1 + v) - f.sqrt(v) + f.square(f.maximum(u - 0.2, 0)) + v**1.5 if scale == 1 else 0

    problem = build(
        horizon=socfw.Finite(2),
        states={"x": State(0, 2 * scale, initial=scale)},
        noises=("w",),
        controls={"u": Control(0, scale), "v": Control(0, scale)},
        transition=lambda s: {"x": s.u + s.v},
        objective=lambda s: cost(s.x, s.u, s.v, s.w, m) + curved(s.u, s.v, s.w, m),
    )
    u, v, w = cp.Variable(6, bounds=[0, scale]), cp.Variable(6, bounds=[0, scale]), [1, 3] * 3
    before = [scale, scale, *[u[0] + v[0]] * 2, *[u[1] + v[1]] * 2]
    total = sum(
        (cost(before[k], u[k], v[k], w[k], cp) + curved(u[k], v[k], w[k], cp)) / (2 if k < 2 else 4) for k in range(6)
    )
    assert socfw.solve(problem, [1, 3], solver=solver).objective == pytest.approx(
        cp.Problem(cp.Minimize(total)).solve(cp.CLARABEL), rel=1e-5
    )


def test_sddp_on_a_markov_horizon_with_a_conic_stage():
    problem = Growth(discount=0.6, productivity=(0.9, 1.1), matrix=[[0.7, 0.3], [0.4, 0.6]])
    assert socfw.solve(problem, None, solver=SDDP()).objective == pytest.approx(
        socfw.solve(problem, None, solver=Grid()).objective, rel=1e-4
    )


def test_sddp_reaches_states_that_take_a_run_of_one_noise():
    problem = LinearQuadratic()
    cost = problem.r * problem.gain()
    exact = 1 + problem.a**2 * cost + cost / (1 - problem.discount)
    assert socfw.solve(problem, [-1, 1], solver=SDDP(tolerance=1e-5)).objective == pytest.approx(exact, rel=3e-4)


def test_water_values_agree_and_the_simulated_interval_holds_the_bound():
    grid, cuts = (socfw.solve(Hydrothermal(), INFLOWS, solver=solver) for solver in (Grid(), SDDP()))
    at = {"storage": [15, 45, 105]}
    assert cuts.marginal_value(**at)["storage"] == pytest.approx(grid.marginal_value(**at)["storage"], rel=1e-3)
    low, high = cuts.simulated_value(paths=500).interval
    assert low < cuts.bound < high


def test_stopping_and_resuming(capsys):
    problem = MultiReservoir(stages=4)
    data = problem.inflows()
    with pytest.warns(SocfwWarning, match="limit of 2 iterations"):
        early = socfw.solve(problem, data, solver=SDDP(iterations=2, progress=True))
    assert "SDDP bound" in capsys.readouterr().err
    with pytest.warns(SocfwWarning, match="time limit"):
        socfw.solve(problem, data, solver=SDDP(time_limit=1e-9))
    later = socfw.solve(problem, data, solver=SDDP(resume=early))
    assert (
        early.objective
        < later.objective
        == pytest.approx(socfw.solve(problem, data, solver=ExtensiveForm()).objective, rel=1e-5)
    )
    assert np.array_equal(later.history[:2], early.history)
    assert "within 0.3" in socfw.solve(problem, data, solver=SDDP(gap=0.3, stall=None)).message
    for other, method in ((MultiReservoir(stages=4, spill_cost=1), SDP()), (problem, DRO(socfw.CVaR(0.5)))):
        with pytest.raises(socfw.SocfwError, match="cannot resume"):
            socfw.solve(other, data, method, SDDP(resume=early))


def test_ctrl_c_returns_the_policy_so_far(monkeypatch):
    from socfw.solvers.sddp.training import Trainer

    iterate = Trainer.iterate

    def interrupted(self, count):
        if count == 3:
            os.kill(os.getpid(), signal.SIGINT)
        return iterate(self, count)

    monkeypatch.setattr(Trainer, "iterate", interrupted)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    with pytest.warns(SocfwWarning, match="interrupted"):
        solution = socfw.solve(Hydrothermal(), INFLOWS, solver=SDDP())
    assert solution.iterations <= 5 and 0 < solution.objective < 374.146
    assert 0 < solution.policy(storage=100, inflow=0).controls["hydro"] <= 80


def test_a_numerical_failure_is_retried_cold(monkeypatch):
    solve, failures = Highs.solve, []

    def flaky(self, program, *, cold=False):
        return solve(self, program, cold=True) if cold else failures.append(1) or Outcome("numerical trouble")

    monkeypatch.setattr(Highs, "solve", flaky)
    monkeypatch.setattr("socfw.programs.resolver.MOST_BINDING", 0)  # as for a stage too large for the kernel
    problem = variant(horizon=socfw.Finite(2))
    assert socfw.solve(problem, PRICES, solver=SDDP()).objective == pytest.approx(
        socfw.solve(problem, PRICES).objective, rel=1e-5
    )
    assert failures


FINITE = {"horizon": socfw.Finite(3)}
FALLING = {"transition": lambda s: {"x": s.u + s.v}, "objective": lambda s: s.x}


@pytest.mark.parametrize(
    "problem, data, method, solver, words",
    [
        (ROSP(), PRICES, DOO(socfw.CVaR(0.5)), SDDP(), "DOO.*Grid"),
        (ARPrice(), SHOCKS, SDP(), SDDP(), "objective.*not convex.*Grid"),
        (variant(objective=lambda s: s.keep**2), PRICES, SDP(), SDDP(), "not convex"),
        (
            variant(objective=lambda s: (1 - s.price) * m.abs(s.keep - 0.5)),
            PRICES,
            SDP(),
            SDDP(),
            "changes sign.*price=0.4",
        ),
        (
            variant(transition=lambda s: {"stock": m.minimum(s.keep, 0.5)}),
            PRICES,
            SDP(),
            SDDP(),
            "transition.*not linear",
        ),
        (
            variant(objective=lambda s: np.where(s.keep > 0, -1, 0)),
            PRICES,
            SDP(),
            SDDP(),
            r"objective\(\) could not be read",
        ),
        (
            variant(bounds=lambda s: {"keep": (0, np.interp(s.stock, [0, 1], [0, 1]))}, **FINITE),
            PRICES,
            SDP(),
            ExtensiveForm(),
            r"bounds\(\) could not",
        ),
        (ROSP(), PRICES, SDP(), RecedingHorizon(), "MPC.*Grid"),
        (ROSP(), PRICES, SDP(), ExtensiveForm(), "finite horizon"),
        (variant(horizon=socfw.Finite(12)), PRICES, SDP(), ExtensiveForm(), "22,369,620 vertices"),
        (variant(objective=lambda s: s.keep**2, **FINITE), PRICES, SDP(), ExtensiveForm(), "nonlinear Pyomo solver"),
        (
            variant(LinearQuadratic, controls={"u": Control(0, 1), "v": Control()}, horizon=socfw.Finite(2), **FALLING),
            [0],
            SDP(),
            SDDP(),
            r"unbounded.*bound=\.\.\.",
        ),
    ],
)
def test_refusals_give_the_reason(problem, data, method, solver, words):
    with pytest.raises(UnsupportedError, match=words):
        socfw.solve(problem, data, method, solver)


@pytest.mark.parametrize("solver", [SDDP(), ExtensiveForm(), ExtensiveForm(solver="highs")], ids=repr)
def test_infeasible_and_unbounded_stages_are_located(solver):
    stuck = variant(FiveStageStock, horizon=socfw.Finite(2), controls={"u": Control(0, 0.01)})
    with pytest.raises(socfw.InfeasibleError, match="node .*state x=.*noise xi=0.4.*recourse"):
        socfw.solve(stuck, [0.4], solver=solver)
    free = variant(
        FiveStageStock,
        horizon=socfw.Finite(1),
        controls={"u": Control(0, 1), "z": Control(0, None)},
        objective=lambda s: -s.z,
    )
    with pytest.raises(socfw.SocfwError, match="unbounded at node 0"):
        socfw.solve(free, [0.1], solver=solver)


@pytest.mark.parametrize("problem, data", [(ROSP(), PRICES), (Hydrothermal(), INFLOWS), (ARPrice(), SHOCKS)])
def test_receding_horizon_decides_as_well_as_the_grid(problem, data):
    grid, plans = (socfw.solve(problem, data, MPC(), solver) for solver in (Grid(), RecedingHorizon()))
    assert plans.objective == pytest.approx(grid.objective, rel=5e-4)
    rng = np.random.default_rng(0)
    point = {name: rng.uniform(axis[0], axis[-1], 12) for name, axis in grid.grid.items()} | {
        problem.noises[0]: rng.choice(data, 12)
    }
    decision = plans.policy(**point)
    achieved = decision.objective + problem.discount * grid.value(**decision.next_state)
    assert achieved == pytest.approx(grid.value(**point), rel=1e-4, abs=1e-5)


def test_a_terminal_value_stands_in_for_the_rest():
    short = socfw.solve(ROSP(), PRICES, MPC(), RecedingHorizon(lookahead=1, terminal=lambda s: 1.2 * s.stock))
    assert short.policy(stock=1, price=0.6).controls["keep"] == pytest.approx(0.588)
    assert (
        socfw.solve(ROSP(), PRICES, MPC(), RecedingHorizon(lookahead=1)).policy(stock=1, price=0.6).controls["keep"]
        == 0
    )


def test_a_hundred_states():
    scales = np.linspace(0.5, 1.5, 100)
    problem = variant(
        discount=0.8,
        states={"stock": State(0, np.ones(100), initial=1)},
        controls={"keep": Control(0, np.ones(100))},
        objective=lambda s: m.sum(s.price * scales * (s.stock - s.keep) - s.keep**2 / 2),
    )
    kept = socfw.solve(problem, PRICES, MPC(), RecedingHorizon()).policy(stock=np.ones(100), price=0.6).controls["keep"]
    assert kept == pytest.approx(scales * (0.8 * 1.2 - 0.6), abs=1e-5)


@pytest.mark.parametrize("solver", [ExtensiveForm(), ExtensiveForm(solver="highs")], ids=repr)
def test_integers_on_the_tree_match_the_grid(solver):
    problem = Inventory(stages=3)
    assert socfw.solve(problem, [2, 7], solver=solver).objective == pytest.approx(
        socfw.solve(problem, [2, 7], solver=Grid(points=21)).objective
    )


@pytest.mark.parametrize(
    "members",
    [
        {"objective": lambda s: m.minimum(3 * s.u, 2 + s.u / 2) + 2 * m.abs(s.x - s.d)},
        {"transition": lambda s: {"x": m.maximum(s.x + s.u - s.d, 0)}},
        {"objective": lambda s: s.u + (s.x - 1.3 * s.d) ** 2},
    ],
    ids=["concave cost", "lost sales", "integer quadratic"],
)
def test_non_convex_trees_match_enumeration(members):
    base = {"transition": lambda s: {"x": s.u}, "objective": lambda s: s.u + 2 * m.abs(s.x - s.d)}
    problem = build(
        horizon=socfw.Finite(3),
        noises=("d",),
        states={"x": State(0, 6, initial=0, integer=True)},
        controls={"u": Control(0, 6, integer=True)},
        **(base | members),
    )
    tree, grid = (socfw.solve(problem, [1, 4], solver=solver).objective for solver in (ExtensiveForm(), Grid()))
    assert tree == pytest.approx(grid, abs=1e-4)


def test_to_pyomo():
    problem = Inventory(stages=3)
    for block, expected in (
        (socfw.to_pyomo(problem, [2, 7]), socfw.solve(problem, [2, 7], solver=Grid(points=21)).objective),
        (socfw.to_pyomo(Hydrothermal(), INFLOWS, MPC(), lookahead=300), 154.756187),
    ):
        pyo.SolverFactory("highs").solve(block)
        assert pyo.value(block.objective) == pytest.approx(expected, rel=1e-4)
    with pytest.raises(socfw.SocfwError, match="no solver 'nonesuch'"):
        socfw.solve(problem, [2], solver=ExtensiveForm(solver="nonesuch"))


def test_solve_picks_a_solver_and_says_which():
    long, short = MultiReservoir(stages=6), MultiReservoir(stages=2)
    picked = [
        socfw.solve(p, d).solver for p, d in ((Storage(), PRICES), (long, long.inflows()), (short, short.inflows()))
    ]
    assert list(map(type, picked)) == [Grid, SDDP, ExtensiveForm]
