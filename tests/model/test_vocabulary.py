"""Lattices, methods by node, and the less usual things that a model can say."""

import highspy
import numpy as np
import pytest
from models import PRICES, Dam, Storage, build, variant

import socfw
from socfw import (
    DRO,
    MPC,
    SDDP,
    SDP,
    Control,
    CVaR,
    ExtensiveForm,
    Grid,
    Lattice,
    MeanCVaR,
    PerNode,
    SocfwError,
    State,
    math as m,
)

SOLVERS = pytest.mark.parametrize("solver", [Grid(), SDDP(), ExtensiveForm()], ids=repr)
STEPS = [[[0.25, 0.75]], [[0.9, 0.1, 0.0], [0.2, 0.3, 0.5]]]


def adding(horizon, objective=lambda s: s.z, **members):
    """A problem with nothing to decide."""
    members = {"noises": ("z",), "controls": {}, "transition": lambda s: {"x": s.x}} | members
    return build(
        sense="min", discount=1.0, horizon=horizon, states={"x": State(0, 9, initial=0)}, objective=objective, **members
    )


@SOLVERS
def test_a_lattice_names_its_nodes_and_a_problem_needs_no_control(solver):
    problem = adding(Lattice(STEPS), lambda s: 10**s.stage * s.regime, noises=())
    solution = socfw.solve(problem, solver=solver)
    first, second = np.array(STEPS[0][0]), np.array(STEPS[0][0]) @ STEPS[1]
    assert solution.objective == pytest.approx(10 * first @ [0, 1] + 100 * second @ [0, 1, 2])
    decision = solution.policy(x=0, node=(2, 2))
    assert (decision.controls, decision.objective) == ({}, 200)
    assert list(socfw.simulate(problem, solution.policy)) == ["path", "stage", "node", "x", "objective", "discounted"]


@pytest.mark.parametrize("steps", [[], [[0.5, 0.5]], [[[0.5, 0.4]]], [[[0.5, 0.5]], [[1.0]]], [[[1.5, -0.5]]]])
def test_a_lattice_that_is_not_one_is_refused(steps):
    with pytest.raises(SocfwError, match=r"[Tt]able"):
        Lattice(steps)


@SOLVERS
def test_each_node_has_its_own_method(solver, tmp_path):
    methods, problem = PerNode([SDP(), DRO(CVaR(0.25)), DRO(MeanCVaR(0.3, 0.5)), MPC(7)]), adding(socfw.Finite(4))
    solution = socfw.solve(problem, [1, 2, 3, 10], methods, solver)
    assert solution.objective == pytest.approx(4 + 10 + (0.3 * 4 + 0.7 * 6.5) + 7)
    solution.save(tmp_path / "saved")
    assert socfw.load(tmp_path / "saved", problem).value(x=0, node=2) == pytest.approx(12.75)
    with pytest.raises(SocfwError, match="4 methods, but the horizon has 3"):
        socfw.solve(adding(socfw.Finite(3)), [1, 2], methods)


def test_methods_by_node_follow_the_problems_nodes_under_a_chain():
    chain = socfw.MarkovChain.given([[0.5, 0.5], [0.5, 0.5]], [1.0, 3.0])
    assert socfw.solve(adding(socfw.Finite(2)), chain, PerNode([SDP(), MPC(10)])).objective == pytest.approx(12)


def test_ambiguity_with_nothing_to_act_on_is_warned_of():
    with pytest.warns(socfw.SocfwWarning, match="same as SDP"):
        socfw.solve(adding(Lattice(STEPS), lambda s: s.regime, noises=()), method=DRO(CVaR(0.5)))


@SOLVERS
def test_a_control_that_exists_at_one_node(solver):
    problem = adding(
        socfw.Finite(3),
        lambda s: 3 * s.build - 2 * m.minimum(s.x, s.z),
        controls={"build": Control(1, 5, nodes=[0])},
        transition=lambda s: {"x": s.x + s.build},
    )
    solution = socfw.solve(problem, [0.5], solver=solver)
    assert solution.objective == pytest.approx(3 - 2, abs=1e-3)
    assert [float(solution.policy(x=0, z=0.5, node=n).controls["build"]) for n in (0, 1)] == pytest.approx([1, 0])


@pytest.mark.parametrize("named", [False, True])
def test_noise_shaped_as_a_matrix(named):
    weights, samples = np.arange(6.0).reshape(2, 3), np.random.default_rng(0).random((5, 2, 3))
    problem = adding(socfw.Finite(1), lambda s: m.sum(weights * s.z), noises={"z": (2, 3)})
    solution = socfw.solve(problem, {"z": samples} if named else samples)
    assert solution.objective == pytest.approx((weights * samples).sum() / 5)
    assert solution.policy(x=0, z=samples[0]).objective == pytest.approx((weights * samples[0]).sum())


def test_the_objective_reads_the_next_state():
    problem = variant(Storage, objective=lambda s: s.price * (s.stock - s.next.stock) - s.next.stock**2 / 2)
    assert socfw.solve(problem, PRICES).objective == pytest.approx(1.531884, rel=1e-5)
    with pytest.raises(SocfwError, match=r"in s.next, reads s.stok"):
        socfw.Model(variant(Storage, objective=lambda s: s.next.stok))
    with pytest.raises(SocfwError, match=r"transition\(\) reads s.next"):
        socfw.Model(variant(Storage, transition=lambda s: {"stock": s.next.stock}))


@pytest.mark.parametrize(
    "function, least",
    [
        (lambda u: m.norm(u - [3, -4], 1), 2 + 3),
        (lambda u: m.norm(u - [3, -4], np.inf), 3),
        (lambda u: m.norm(u - [4, -5]), 5),
        (lambda u: m.quad_form(u - [3, 3], [[2, 1], [1, 3]]), 4 * 7),
    ],
)
def test_norms_and_quadratic_forms(function, least):
    problem = adding(
        socfw.Finite(1), lambda s: function(s.u) + m.where(s.z > 1, 10, 0), controls={"u": Control(-1, [1, 1])}
    )
    assert socfw.solve(problem, [0, 2]).objective == pytest.approx(least + 5, rel=1e-4)


@pytest.mark.parametrize(
    "problem, values, status, best",
    [
        (Storage(), {"stock": 1, "price": -0.4}, "Optimal", -0.4 * 0.6 - 0.08),
        (Dam(), {"water": 1, "inflow": 1}, "Optimal", 8),
        (
            variant(Dam, controls={"release": Control(0, 6, integer=True), "spill": Control(0)}),
            {"water": 1, "inflow": 1.5},
            "Optimal",
            8,
        ),
        (
            variant(Dam, constraints=lambda s: {"min flow\n": s.release >= 3}),
            {"water": 1, "inflow": 1},
            "Infeasible",
            None,
        ),
    ],
)
def test_a_stage_as_an_lp_file(problem, values, status, best, tmp_path):
    socfw.write_stage(path := tmp_path / "stage.lp", problem, **values)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    highs.run()
    assert highs.modelStatusToString(highs.getModelStatus()) == status
    assert (
        highs.getObjectiveValue() == pytest.approx(best, abs=1e-6)
        if best
        else "constraint_min_flow" in path.read_text()
    )
    assert set(values) & set(highs.getLp().col_names_)


@pytest.mark.parametrize("solver", [None, socfw.Grid(), socfw.SDDP(), socfw.ExtensiveForm()], ids=repr)
@pytest.mark.parametrize("horizon", [socfw.Finite(3), socfw.Stationary()], ids=repr)
def test_the_program_behind_an_error_is_infeasible_in_another_solver(solver, horizon, tmp_path):
    problem = build(
        horizon=horizon,
        discount=0.9,
        states={"water": State(0, 10, initial=5)},
        controls={"release": Control(0, 4)},
        transition=lambda s: {"water": s.water - s.release},
        constraints=lambda s: {"min flow": s.release >= 2},
        objective=lambda s: s.release,
    )
    with pytest.raises(socfw.SocfwError) as caught:
        socfw.solve(problem, solver=solver)
    path, highs = tmp_path / "failed.lp", highspy.Highs()
    if not isinstance(caught.value, socfw.InfeasibleError):
        with pytest.raises(socfw.SocfwError, match="no one stage"):
            socfw.write_stage(path, caught.value)
        return
    socfw.write_stage(path, caught.value)
    highs.silent()
    highs.readModel(str(path))
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible and "constraint_min_flow" in path.read_text()


@pytest.mark.parametrize("solver", [socfw.SDDP(), socfw.ExtensiveForm()], ids=repr)
def test_the_euclidean_norm_in_a_cost_and_a_constraint(solver):
    # Two steps of at most 1 toward a point 7 away, and then half the distance that is left.
    target = np.array([2.0, -3.0, 6.0])
    problem = build(
        horizon=socfw.Finite(2),
        states={"at": State(-9, [9, 9, 9], initial=0)},
        controls={"step": Control(-5, [5, 5, 5])},
        transition=lambda s: {"at": s.at + s.step},
        constraints=lambda s: [socfw.math.norm(s.step) <= 1],
        objective=lambda s: 0.0,
        terminal=lambda s: socfw.math.sqrt(socfw.math.sum(0.25 * (s.at - target) ** 2)),
    )
    solution = socfw.solve(problem, solver=solver)
    assert solution.objective == pytest.approx(2.5, rel=1e-5)
    assert solution.policy(at=[0, 0, 0]).controls["step"] == pytest.approx(target / 7, abs=5e-3)
    problem.sense = "max"
    with pytest.raises(socfw.UnsupportedError, match="not convex"):
        socfw.solve(problem, solver=solver)


def test_the_euclidean_norm_beside_integers_and_in_a_file(tmp_path):
    problem = build(
        horizon=socfw.Finite(1),
        states={"x": State(0, 1, initial=0)},
        controls={"u": Control(-9, [9, 9])},
        transition=lambda s: {"x": s.x},
        constraints=lambda s: [s.u[0] + s.u[1] >= 7],
        objective=lambda s: socfw.math.norm(s.u),
    )
    socfw.write_stage(tmp_path / "stage.lp", problem, x=0)
    highs = highspy.Highs()
    highs.readModel(str(tmp_path / "stage.lp"))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(7 / 2**0.5)
    problem.controls = {"u": Control(-9, [9, 9], integer=True)}
    assert socfw.solve(problem, solver=socfw.ExtensiveForm()).objective == pytest.approx(5)
