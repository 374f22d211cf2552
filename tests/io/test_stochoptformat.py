import gzip
import hashlib
import json

import jsonschema
import pytest
from models import INFLOWS, PRICES, CyclicReservoir, variant
from referencing import Registry
from referencing.jsonschema import DRAFT7

import socfw
from problems import ROSP, Battery, Hydrothermal, Inventory, MultiReservoir
from socfw import SocfwError, math as m
from socfw.io import documents

FINITE = {"horizon": socfw.Finite(3)}
MODELS = {
    "cyclic": (CyclicReservoir(), CyclicReservoir.data),
    "piecewise": (Hydrothermal(discount=0.7), INFLOWS),
    "quadratic": (variant(**FINITE, terminal=lambda s: s.stock), PRICES),
    "nonlinear noise": (variant(**FINITE, transition=lambda s: {"stock": s.keep * m.exp(-s.price / 9)}), PRICES),
    "integer": (Inventory(stages=3), [2, 7]),
    "vectors": (MultiReservoir(stages=3), MultiReservoir(stages=3).inflows()),
}


def validate(document, schema_path):
    # The schema of the subproblems is published elsewhere; reading the file back covers them.
    schema = json.loads(schema_path.read_text())
    known = Registry().with_resource(
        "https://jump.dev/MathOptFormat/schemas/mof.1.schema.json", DRAFT7.create_resource({})
    )
    jsonschema.Draft7Validator(schema, registry=known).validate(document)


@pytest.mark.parametrize("name, expected", [("news_vendor", 5), ("electric", 381.8533)])
@pytest.mark.parametrize("solver", [None, socfw.SDDP()], ids=repr)
def test_published_files(shared, tmp_path, name, expected, solver):
    source = shared / "stochoptformat" / f"{name}.sof.json"
    problem, data = socfw.read_stochoptformat(source)
    solution = socfw.solve(problem, data, solver=solver)
    assert solution.objective == pytest.approx(expected, rel=1e-6)
    socfw.write_stochoptformat_result(tmp_path / "result.json", problem, solution.policy)
    result = json.loads((tmp_path / "result.json").read_text())
    validate(result, source.with_name("sof-result.schema.json"))
    assert result["problem_sha256_checksum"] == hashlib.sha256(source.read_bytes()).hexdigest()
    if name == "news_vendor":
        assert [sum(step["objective"] for step in scenario) for scenario in result["scenarios"]] == pytest.approx(
            [5, 5, 3.5]
        )
        assert result["scenarios"][2][1]["primal"]["u"] == pytest.approx(9)
    socfw.write_stochoptformat(tmp_path / "copy.sof.json", problem, data)
    validate(json.loads((tmp_path / "copy.sof.json").read_text()), source.with_name("sof-1.schema.json"))
    copy, data = socfw.read_stochoptformat(tmp_path / "copy.sof.json")
    assert (
        socfw.solve(copy, data).objective == pytest.approx(expected, rel=1e-6) and copy.scenarios == problem.scenarios
    )


def test_an_old_version_is_refused_by_name(shared):
    with pytest.raises(SocfwError, match="version 0.1"):
        socfw.read_stochoptformat(shared / "stochoptformat" / "sldp_example_two_2.sof.json.gz")


@pytest.mark.parametrize("name", MODELS)
def test_round_trip(tmp_path, name):
    problem, data = MODELS[name]
    solver = socfw.SDDP() if problem.horizon.cyclic else socfw.ExtensiveForm()
    socfw.write_stochoptformat(tmp_path / "model.sof.json.gz", problem, data)
    copy = socfw.solve(*socfw.read_stochoptformat(tmp_path / "model.sof.json.gz"), solver=solver)
    assert copy.objective == pytest.approx(socfw.solve(problem, data, solver=solver).objective, rel=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_written_files_validate(shared, tmp_path, name):
    problem, data = MODELS[name]
    socfw.write_stochoptformat(tmp_path / "model.sof.json", problem, data)
    validate(json.loads((tmp_path / "model.sof.json").read_text()), shared / "stochoptformat" / "sof-1.schema.json")


def as_sddp_jl_reads(model, random):
    """Its rule: a random variable keeps its last product, which replaces the other variable's linear coefficient."""
    function = model["objective"]["function"]
    kept = {t["variable_2"]: t for t in function["quadratic_terms"] if t["variable_2"] in random}
    by_variable = {term["variable_1"]: term for term in kept.values()}
    function["quadratic_terms"] = [t for t in function["quadratic_terms"] if t["variable_2"] not in random]
    function["quadratic_terms"] += by_variable.values()
    function["affine_terms"] = [t for t in function["affine_terms"] if t["variable"] not in by_variable]


@pytest.mark.parametrize(
    "problem, data",
    [
        (variant(ROSP, **FINITE), PRICES),
        (ROSP(discount=0.8), PRICES),
        (Battery(hours=3, discount=0.7), Battery(hours=3).example_data()),
        (variant(**FINITE, noises=("a", "b"), objective=lambda s: (s.a + s.b - 2) * s.keep), [(0, 1), (3, 1)]),
    ],
    ids=range(4),
)
def test_sddp_jl_would_read_the_same_objective(tmp_path, problem, data):
    socfw.write_stochoptformat(path := tmp_path / "model.sof.json", problem, data)
    written = json.loads(path.read_text())
    for entry in written["subproblems"].values():
        as_sddp_jl_reads(entry["subproblem"], entry["random_variables"])
    path.write_text(json.dumps(written))
    copy = socfw.solve(*socfw.read_stochoptformat(path))
    assert copy.objective == pytest.approx(socfw.solve(problem, data).objective, rel=1e-3)


def document(objective=None, constraints=()):
    variables = [{"name": name} for name in ("in", "out", "x")]
    objective = {"sense": "min", "function": objective or {"type": "Variable", "name": "x"}}
    model = {
        "version": {"major": 1, "minor": 7},
        "variables": variables,
        "objective": objective,
        "constraints": list(constraints),
    }
    return {
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": {"x": 1}, "successors": {"a": 0.5}},
        "nodes": {"a": {"subproblem": "s"}},
        "subproblems": {"s": {"state_variables": {"x": {"in": "in", "out": "out"}}, "subproblem": model}},
    }


def test_the_quadratic_convention_and_vector_sets(tmp_path):
    """0.5 x'Qx with Q = [[2, 1], [1, 2]], less 3x, is least at x = 2, out = -1; with x <= 1 it is -2.25."""
    square = [
        {"coefficient": c, "variable_1": a, "variable_2": b}
        for c, a, b in ((2, "x", "x"), (1, "x", "out"), (2, "out", "out"))
    ]
    objective = {
        "type": "ScalarQuadraticFunction",
        "constant": 0,
        "quadratic_terms": square,
        "affine_terms": [{"coefficient": -3, "variable": "x"}],
    }
    terms = [{"output_index": 1, "scalar_term": {"coefficient": c, "variable": v}} for c, v in ((1, "x"), (-1, "in"))]
    limit = {
        "function": {"type": "VectorAffineFunction", "constants": [0], "terms": terms},
        "set": {"type": "Nonpositives", "dimension": 1},
    }
    (path := tmp_path / "a.sof.json").write_text(json.dumps(document(objective, [limit])), encoding="utf-16")
    assert socfw.solve(*socfw.read_stochoptformat(path)).objective == pytest.approx(0.5 * -2.25)


@pytest.mark.parametrize(
    "content, words",
    [
        (
            document(
                constraints=[{"function": {"type": "VectorOfVariables", "variables": ["x"]}, "set": {"type": "SOS1"}}]
            ),
            "'SOS1'",
        ),
        (document({"type": "ScalarNonlinearFunction"}), "'ScalarNonlinearFunction'"),
        (document({"type": "Variable", "name": "y"}), "'y' is used but not declared"),
        (document() | {"nodes": {}}, "'a' is needed"),
        (document() | {"version": {"major": 2, "minor": 0}}, "version 2.0"),
        ([], "not valid"),
        (b'{"a": 1, "a": 2}', "twice"),
        (b'{"version": ', "not valid"),
        (b"[" * 100_000, "nested"),
        (gzip.compress(b" " * 2**21), "unpacks to over"),
    ],
    ids=range(10),
)
def test_bad_files(tmp_path, monkeypatch, content, words):
    monkeypatch.setattr(documents, "UNPACKED_LIMIT", 2**20)
    (path := tmp_path / "bad.sof.json").write_bytes(
        content if isinstance(content, bytes) else json.dumps(content).encode()
    )
    with pytest.raises(SocfwError, match=words):
        socfw.read_stochoptformat(path)
