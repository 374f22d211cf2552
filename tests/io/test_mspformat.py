"""MSPFormat files, against the linear program of their whole tree."""

import gzip
import json

import numpy as np
import pytest
from scipy.optimize import linprog

import socfw

PRICES = [[3.0], [2.0, 5.0], [1.0, 6.0]]
INDEPENDENT, MARKOV = [[0.3, 0.7], [0.3, 0.7]], [[0.9, 0.1], [0.2, 0.8]]


def variable(name, stage, obj=(0.0,), ub=("inf",), kind="CONTINUOUS"):
    return {"name": name, "stage": stage, "obj": list(obj), "lb": [0.0], "ub": list(ub), "type": kind}


def row(kind, rhs, *terms):
    lhs = [{"name": name, "stage": stage, "coefficient": [c]} for name, stage, c in terms]
    return {"name": "", "type": kind, "lhs": lhs, "rhs": rhs}


def documents(moves=MARKOV):
    """A shop. What it orders in the first stage arrives two stages later, and its demand is 8 less the price."""
    demand = [{"ADD": "price"}, {"MUL": -1.0}, {"ADD": [8.0]}]
    variables = [variable("order", 0, [2.5], [4.0])]
    for t in range(3):
        variables += [variable("buy", t, ["price"]), variable("stock", t, [0.25], [5.0])]
    constraints = [
        row("EQ", demand, ("buy", 0, 1.0), ("stock", 0, -1.0)),
        row("GEQ", demand, ("buy", 1, 1.0), ("stock", 1, -1.0), ("stock", 0, 1.0)),
        row("GEQ", demand, ("buy", 2, 1.0), ("stock", 2, -1.0), ("stock", 1, 1.0), ("order", 0, 1.0)),
    ]
    tables = [[[0.4, 0.6]], moves, [[], []]]
    lattice = {
        f"{t}-{k}": {
            "stage": t,
            "state": {"price": price, "unused": 1},
            "successors": {f"{t + 1}-{j}": p for j, p in enumerate(tables[t][k])},
        }
        for t, prices in enumerate(PRICES)
        for k, price in enumerate(prices)
    }
    problem = {"version": "MSMLP 1.1", "name": "Shop", "maximize": False}
    return problem | {"variables": variables, "constraints": constraints}, lattice


def optimum(moves):
    """Columns: the order, and then what is bought and kept at each of the tree's seven vertices."""
    vertices = [(None, 3.0, 1.0), (0, 2.0, 0.4), (0, 5.0, 0.6)]
    vertices += [(1 + k, PRICES[2][j], vertices[1 + k][2] * moves[k][j]) for k in range(2) for j in range(2)]
    cost, rows = np.r_[2.5, np.zeros(14)], np.zeros((7, 15))
    for v, (parent, price, chance) in enumerate(vertices):
        cost[1 + 2 * v : 3 + 2 * v], rows[v, 1 + 2 * v : 3 + 2 * v], rows[v, 0] = (
            [chance * price, chance / 4],
            [-1, 1],
            -(v > 2),
        )
        if parent is not None:
            rows[v, 2 + 2 * parent] = -1
    return linprog(cost, rows, [price - 8 for _, price, _ in vertices], bounds=[(0, 4)] + [(0, None), (0, 5)] * 7).fun


def written(folder, problem, lattice, packed=False):
    (folder / "shop.problem.json").write_text(json.dumps(problem))
    content = json.dumps(lattice).encode()
    (folder / ("shop.lattice.json" + ".gz" * packed)).write_bytes(gzip.compress(content) if packed else content)
    return folder / "shop.problem.json"


@pytest.mark.parametrize(("moves", "horizon"), [(INDEPENDENT, socfw.Finite), (MARKOV, socfw.Lattice)])
def test_the_value_is_the_whole_trees(tmp_path, moves, horizon):
    problem, data = socfw.read_mspformat(written(tmp_path, *documents(moves), packed=horizon is socfw.Finite))
    assert type(problem.horizon) is horizon and problem.noises == ("price",)
    assert list(problem.states) == ["order_before", "order_before_2", "stock_before"]
    assert socfw.solve(problem, data, solver=socfw.SDDP()).objective == pytest.approx(optimum(moves), rel=1e-6)


def test_integers_a_reward_and_clashing_names(tmp_path):
    variables = [variable("node", 0, [1.0], ["node"], "INTEGER"), variable("node", 1, [3.0], [9.0], "BINARY")]
    problem = {
        "maximize": True,
        "variables": variables,
        "constraints": [row("LEQ", [3.5], ("node", 0, 1.0), ("node", 1, 1.0))],
    }
    lattice = {
        "a": {"stage": 0, "state": {"node": 1.5}, "successors": {"c": 1}},
        "b": {"stage": 0, "state": {"node": 7}, "successors": {"c": 1}},
        "c": {"stage": 1, "state": {}, "successors": {}},
    }
    assert socfw.solve(*socfw.read_mspformat(written(tmp_path, problem, lattice))).objective == pytest.approx(
        (4 + 5) / 2
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p, n: p["variables"][0].update(type="SEMICONTINUOUS"), "SEMICONTINUOUS"),
        (lambda p, n: p["variables"][0].update(quadratic=[1]), "field 'quadratic'"),
        (
            lambda p, n: p["variables"][0].update(obj=[{"ADD": 1}, {"POW": 2}]),
            "'order' of stage 0, in obj.*'POW' is not supported",
        ),
        (lambda p, n: p["variables"][0].update(obj=[1, 2]), "formula"),
        (lambda p, n: p["variables"][0].update(obj=["cost"]), "random name 'cost'"),
        (lambda p, n: p["variables"][0].update(obj=[float("nan")]), "nan"),
        (lambda p, n: p["variables"][0].update(stage=10**9), "whole number from 0"),
        (lambda p, n: p["variables"].append(p["variables"][0]), "name of its own"),
        (lambda p, n: p["constraints"][0].update(type="RANGE"), "RANGE"),
        (lambda p, n: p["constraints"][0]["lhs"][0].update(name="by"), "'by' of stage 0"),
        (lambda p, n: p.update(version="MSMLP 2.0"), "version"),
        (lambda p, n: p.pop("maximize"), "'maximize' is needed"),
        (lambda p, n: n["0-0"]["successors"].update({"1-0": 0.5}), "node '0-0'.*sum to 1, not 1.1"),
        (lambda p, n: n["0-0"]["successors"].update({"2-0": 0.0}), "no node of the next stage"),
        (lambda p, n: [n.pop(key) for key in ("2-0", "2-1")], "no node has the stage 2"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(tmp_path, spoil, message):
    spoil(*(files := documents()))
    with pytest.raises(socfw.SocfwError, match=f"shop.*{message}"):
        socfw.read_mspformat(written(tmp_path, *files))


def test_a_missing_value_is_warned_of_and_a_missing_lattice_is_named(tmp_path):
    problem, lattice = documents()
    del lattice["1-1"]["state"]["price"]
    with pytest.warns(socfw.SocfwWarning, match="'1-1' gives no 'price'"):
        socfw.read_mspformat(path := written(tmp_path, problem, lattice))
    (tmp_path / "shop.lattice.json").unlink()
    with pytest.raises(socfw.SocfwError, match="no shop.lattice.json or"):
        socfw.read_mspformat(path)


def test_a_conflict_names_the_files_constraint(tmp_path):
    problem, lattice = documents()
    problem["constraints"].append(row("GEQ", [6.0], ("stock", 2, 1.0)) | {"name": "full"})
    with pytest.raises(socfw.InfeasibleError, match="full #3"):
        socfw.solve(*socfw.read_mspformat(written(tmp_path, problem, lattice)), solver=socfw.SDDP())
