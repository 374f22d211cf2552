"""Each rule by which a study chooses its solvers, or saves work, with a case that needs it."""

import numpy as np
import pytest
from models import SellAll, Seller, Storage, build, persistent, tank, variant
from scipy import stats

import socfw
from socfw import MPC, SDP, Autoregression, Control, Grid, SocfwWarning, State
from socfw.control import calibration, contenders
from socfw.control.contenders import contender
from socfw.control.fit import Fit
from socfw.reductions.join import with_data
from socfw.solvers.trees.receding import RecedingHorizon
from socfw.studies import budget

PRICES = [0.4, 0.7, 1.1, 2.6]
# The stock never exceeds 1, so an even grid has hardly a knot where it matters.
WIDE = variant(discount=0.9, states={"stock": State(0, 1000, initial=1)}, controls={"keep": Control(0, 1000)})
TRADER = variant(Seller, objective=lambda s: s.price * (s.keep - s.stock) + 0.05 * abs(s.keep - s.stock))


def five_stores(**members):
    """Too many states for a grid."""
    return build(
        states={"x": State(0, 5, initial=np.ones(5))},
        controls={"u": Control(0, np.full(5, 2.0))},
        noises=("price",),
        constraints=lambda s: [s.u.sum() <= 7],
        transition=lambda s: {"x": s.x + s.u - 1},
        objective=lambda s: s.price * s.u.sum() + 0.1 * s.x.sum(),
        **members,
    )


def compared(problem, method, **options):
    return socfw.compare(problem, {"it": method}, stats.expon(), sample_sizes=[5], replications=2, **options)


def calibrated(problem, data, method=None, solver=None, **options):
    fit = with_data(socfw.Model(problem), data)
    return calibration.calibrate(contender(method or SDP(), solver, None), [lambda: fit], **options)[0]


def settled(problem, data, method=None):
    return budget.settle(contender(method or SDP(), None, None), *with_data(socfw.Model(problem), data), 10)


def calls_to(monkeypatch, owner, name):
    calls, usual = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **options: calls.append(args) or usual(*args, **options))
    return calls


def test_the_default_grid_is_not_checked_again():
    assert calibrated(Storage(), PRICES).solver.points == 401


def test_refined_grids_share_their_knots():
    knots = compared(WIDE, SDP()).job.calibrations["it", 5].solver.points["stock"]
    assert (knots <= 1).sum() > 10


def test_shared_knots_are_dropped_if_they_do_not_suit_a_further_fit():
    """The further fit's stock starts where the first's grid has few knots."""
    further = variant(
        type(WIDE),
        states={"stock": State(0, 1000, initial=300)},
        objective=lambda s: -((s.keep - 290) ** 2) + s.price * (s.stock - s.keep),
    )
    assert calibrated(WIDE, PRICES, spare=lambda: with_data(socfw.Model(further), PRICES)).solver is None


def test_with_a_process_the_coarsest_grid_that_decides_as_well_is_taken():
    """Its policy is judged, and so its values need settle only loosely, unless the study reads them."""
    process = Autoregression().fit(persistent(60, 0.9))
    for_decisions, for_values = (calibrated(TRADER, process, predicts=reads).solver for reads in (False, True))
    assert for_decisions.points < for_values.points
    assert for_decisions.tolerance == 1e-3 > for_values.tolerance


def test_a_short_plan_is_judged_as_it_is_and_has_no_error():
    assert calibrated(Storage(), PRICES, MPC(), RecedingHorizon(lookahead=2)).error == 0


@pytest.mark.filterwarnings("ignore::socfw.SocfwWarning")
def test_where_the_quick_solver_fails_the_contenders_own_takes_over():
    fit = with_data(socfw.Model(Storage()), PRICES)
    found = contender(SDP(), Grid(points=101), None).solve(*fit, quick=socfw.ExtensiveForm())
    assert found.objective == pytest.approx(1.5319, abs=1e-3)


def test_policies_are_judged_on_fewer_points_where_that_changes_nothing():
    assert compared(Storage(), SDP()).job.judging_points["it", 5] < 401


def test_a_policy_that_the_evaluation_grid_cannot_judge_is_simulated():
    class SellHalf(socfw.Policy):
        def decide(self, s):
            return {"keep": s.stock / 2}

    exact = 0.5 / (1 - 0.9 / 2) - 0.125 / (1 - 0.9 / 4)
    assert compared(WIDE, SellHalf()).table["mean"].iloc[0] == pytest.approx(exact, abs=0.1)


def test_a_long_history_needs_only_the_last_check_of_the_solver():
    controller = socfw.Controller(Storage(), window=5, refit_every=1)
    controller.decide(np.random.default_rng(0).exponential(size=30), stock=1.0)
    assert list(controller.trainer.checks) == [5 + 16]


def test_two_coarse_grids_that_agree_are_not_trusted():
    assert settled(WIDE, PRICES).size > 51


def test_with_a_process_a_candidates_grid_is_judged_by_its_policy():
    found = settled(TRADER, Autoregression().fit(persistent(60, 0.9)))
    assert found.size == 21 and not found.coarse  # its objective would call for 41 points


def test_a_grid_of_whole_states_is_exact_however_short_the_time(monkeypatch):
    monkeypatch.setattr(budget, "_LONGEST_SOLVE", 1e-9)
    monkeypatch.setattr(budget, "_OVERRUN", np.inf)
    whole = variant(
        states={"stock": State(0, 3, initial=3, integer=True)}, controls={"keep": Control(0, 3, integer=True)}
    )
    assert not settled(whole, PRICES).coarse


@pytest.mark.parametrize(
    ("problem", "data", "kind"),
    [
        (five_stores(horizon=socfw.Finite(3)), PRICES, "tree"),
        (five_stores(discount=0.3), PRICES, "sddp"),
        (variant(Seller, discount=1.0, average=True), PRICES, "refined"),
        (tank(11.0), [0, 0.05, 0.1], "sddp"),  # an even grid finds no feasible policy
    ],
)
def test_what_no_even_grid_takes_gets_another_solver(problem, data, kind):
    assert settled(problem, data).kind == kind


def test_mpc_plans_where_cuts_are_too_slow(monkeypatch):
    monkeypatch.setattr(budget._Trial, "cuts", lambda _: budget._NO_TIME)
    assert settled(five_stores(discount=0.3), PRICES, MPC()).kind == "plan"


def test_a_candidate_whose_coarsest_grid_is_too_slow_gets_no_refined_one(monkeypatch):
    monkeypatch.setattr(budget, "_OVERRUN", 0)
    assert not settled(variant(objective=lambda s: s.price * (s.stock - s.keep) ** 2), PRICES).kind


def test_refits_are_solved_once_and_the_myopic_rule_is_made_once(monkeypatch):
    solves, rules = calls_to(monkeypatch, contenders, "solve_model"), calls_to(monkeypatch, socfw.SimpleRule, "solve")
    history = np.random.default_rng(0).exponential(size=25)
    result = socfw.backtest(Storage(), {"SDP": SDP()}, history, window=5, stages=4, step=1, solver=Grid(points=201))
    assert len(result.continuous_decisions)  # that run plays the same refits again
    assert (len(solves), len(rules)) == (4, 1)


def test_later_refits_on_a_forecast_make_no_first_plan(monkeypatch):
    plans = calls_to(monkeypatch, RecedingHorizon, "solve")
    options = {"window": 10, "refit_every": 5, "stages": 15, "process": socfw.Forecast(2)}
    socfw.backtest(Seller(), {"MPC": MPC()}, persistent(25), **options)
    assert len(plans) == 1


def test_a_regression_fits_one_row_ahead_where_nothing_is_carried():
    problem = build(
        discount=0.5,
        noises=("demand",),
        states={},
        controls={"order": Control(0, 9, before_noise=True)},
        transition=lambda s: {},
        objective=lambda s: abs(s.order - s.demand),
    )
    controller = socfw.Controller(problem, MPC(), process=socfw.Regression(), window=40)
    controller.before_noise(persistent(40))
    assert len(controller.solution.process.path) == 1


@pytest.mark.filterwarnings("ignore:.*extrapolat")
@pytest.mark.parametrize("process", [None, Autoregression()], ids=repr)
def test_a_grid_and_a_rule_play_their_rows_at_once(process, monkeypatch):
    alone = calls_to(monkeypatch, Fit, "decide")
    options = {"window": 20, "stages": 20, "process": process, "solver": Grid(points=21)}
    result = socfw.backtest(Seller(), {"SDP": SDP(), "rule": SellAll()}, persistent(40, slope=0.3), **options)
    assert len(result.decisions_of("SDP")) == 20 and not alone


def test_a_fault_in_playing_rows_at_once_is_reported_and_changes_nothing(monkeypatch):
    def played():
        history = persistent(40, slope=0)
        return socfw.backtest(Seller(), {"rule": SellAll()}, history, window=20, stages=20).table["mean"].tolist()

    expected = played()
    monkeypatch.setattr(Fit, "decide_rows", lambda *_: [][0])
    with pytest.warns(SocfwWarning, match="IndexError"):
        assert played() == pytest.approx(expected)
