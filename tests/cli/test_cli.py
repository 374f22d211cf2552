import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from models import TESTS, persistent

MODELS = TESTS / "models.py"


@pytest.mark.parametrize(
    "line, objective",
    [
        ("solve rosp", 1.531884),
        ("solve rosp --solver closed-form", 1.531884),
        ("solve hydrothermal --method dro:cvar:0.5 --points 21", 2189.863531),
        ("solve hydrothermal --method mpc --solver sddp", 154.756187),
        ("solve ar-price --method mpc --set production=1 --solver receding --solver-set lookahead=400", -22),
        ("solve rosp --method mpc:3 --set initial_stock=2", 6),
    ],
)
def test_solve(run, line, objective):
    code, out, _ = run(line + " --json")
    assert code == 0 and json.loads(out)["objective"] == pytest.approx(objective, rel=1e-4)


def test_save_then_decide(run):
    assert run("solve rosp --method mpc --save policy")[0] == 0
    assert json.loads(run("decide policy stock=1 price=0.6 --json")[1])["controls"]["keep"] == pytest.approx(0.588)
    assert "0.588" in run("decide policy stock=1 price=0.6")[1]
    assert run("decide policy stock=1 price=0,6")[0] == run("decide policy stock=1")[0] == 2
    assert run("decide policy stock=[1,[2]] price=1")[0] == 2
    assert "Fitted" in run("solve ar-price --data p.csv --column Price --save fitted")[2]
    decision = json.loads(run("decide fitted stock=1 last_price=1 price=1.5 --json")[1])
    assert decision["next_state"]["last_price"] == pytest.approx(1.5)
    assert run(f"solve {MODELS}:Storage --data p.csv --set discount=0.9 --save mine")[0] == 0
    assert run(f"decide mine stock=1 price=1 --problem {MODELS}:Storage --set discount=0.9")[0] == 0
    assert "discount" in run(f"decide mine stock=1 price=1 --problem {MODELS}:Storage")[2]


def test_compare_prints_a_verdict_and_never_overwrites_its_default_plot(run):
    Path("comparison.png").write_text("mine")
    code, out, err = run("compare rosp --truth triangular(0,1.5,1.5) --sample-sizes 5 --replications 30")
    assert code == 0 and "SDP wins with 5 samples" in out and "30/30" in err
    assert Path("comparison.png").read_text() == "mine" and Path("comparison-2.png").read_bytes().startswith(b"\x89PNG")
    found = json.loads(
        run("compare rosp --data p.csv --method sdp,dro:tv:0,0.2 --sample-sizes 3 --replications 2 --json")[1]
    )
    assert [row["method"] for row in found["table"]] == ["SDP", "DRO:tv:0,0.2"]


def test_backtest_verify_export_and_list(run):
    assert run("backtest ar-price --data p.csv --column Price --points 21 --report out.html --csv out.csv")[0] == 0
    assert (
        "socfw backtest ar-price" in Path("out.html").read_text() and "perfect foresight" in Path("out.csv").read_text()
    )
    found = json.loads(run("verify hydrothermal --points 21 --json")[1])
    assert found["checks"]["corollary_3_4"]["status"] == "holds" and found["diagnosis"]["curvature"] == "convex"
    direct = json.loads(run("solve inventory --set stages=2 --points 21 --export m.sof.json --json")[1])
    assert json.loads(run("solve m.sof.json --json")[1])["objective"] == pytest.approx(direct["objective"])
    assert {"rosp", "hydrothermal", "ar-price"} <= json.loads(run("list --json")[1])["problems"].keys()


@pytest.mark.parametrize(
    "line, words",
    [
        ("solve rsop", "Did you mean 'rosp'"),
        ("solve missing.py:X", "no such file"),
        (f"solve {MODELS}:Nothing", "no Problem subclass"),
        ("solve rosp --set discont=0.9", "'discount'"),
        ("solve rosp --set discount=high", "must be a number"),
        ("solve rosp --set cost=3", "objective"),
        ("solve rosp --data none.csv", "Cannot read"),
        ("solve hydrothermal --data p.csv", "--column"),
        ("solve rosp --method dro:wasserstein", "radius"),
        ("solve rosp --method dro:kl:-1", "radius"),
        ("solve rosp --solver magic", "grid"),
        ("solve rosp --save no/such/folder", "folder that exists"),
        ("solve rosp --data p.csv --save p.csv", "overwrite"),
        ("compare rosp --sample-sizes 0", "sample_sizes"),
        ("compare rosp --truth zipf(2)", "exponential"),
        ("compare rosp --seed -1", "seed"),
        (f"backtest {MODELS}:Storage", "--data"),
        ("decide p.csv stock=1", "not a saved solution"),
    ],
)
def test_bad_input_exits_with_2(run, line, words):
    code, out, err = run(line)
    assert code == 2 and words in err and "Traceback" not in err and not out


def test_a_users_own_problems_module_hides_nothing(tmp_path):
    (tmp_path / "problems.py").write_text(MODELS.read_text())
    (tmp_path / "p.txt").write_text("0.4\n0.7\n1.1\n2.6\n")
    for problem in ("rosp", "problems.py:Storage"):
        command = [
            sys.executable,
            "-m",
            "socfw",
            "compare",
            problem,
            "--data",
            "-",
            "--replications",
            "2",
            "--sample-sizes",
            "3",
            "--jobs",
            "2",
            "--json",
        ]
        with (tmp_path / "p.txt").open() as data:
            table = json.loads(
                subprocess.run(command, cwd=tmp_path, stdin=data, stdout=subprocess.PIPE, check=True).stdout
            )["table"]
        assert table[0]["mean"] + table[0]["regret"] == pytest.approx(1.531884, rel=1e-5)


def test_help_loads_nothing_heavy():
    script = "import sys, socfw, socfw.cli.commands; print(*{'numpy', 'scipy', 'pandas', 'numba'} & sys.modules.keys())"
    assert subprocess.run([sys.executable, "-c", script], stdout=subprocess.PIPE, check=True).stdout.strip() == b""


def test_the_default_accuracy_is_the_librarys():
    from socfw.cli.options import DEFAULT_ACCURACY
    from socfw.model.model import ACCURACY

    assert DEFAULT_ACCURACY == ACCURACY


def test_the_accuracy_can_be_set(run):
    loose, tight = (json.loads(run(f"solve rosp --accuracy {accuracy} --json")[1]) for accuracy in (1e-2, 1e-7))
    assert tight["error"] <= 1.6e-7 < loose["error"] and tight["objective"] == pytest.approx(1.531884, abs=1e-6)


def test_processes_from_a_file_to_a_decision(run):
    history = 50 + 10 * persistent(24 * 10, spread=1.0, frequency="h")
    history.rename("Price").to_csv("h.csv", index_label="Date")
    code, out, notes = run("solve battery --data h.csv --process ar --points 11 --save a --json")
    assert code == 0 and json.loads(out)["process"] == "Autoregression(season='hour')" and "lag 1" in notes
    by_node, by_date = (
        run(f"decide a charge=1 price=99 {at} --json")[1] for at in ("node=18", "date=2024-05-01T18:00")
    )
    assert by_node == by_date and json.loads(by_node)["controls"]["sell"] == pytest.approx(0.95)

    assert run("solve battery --data h.csv --process forecast:24 --method mpc --solver receding --save b")[0] == 0
    rising, falling = (run(f"decide b charge=3 price=60 forecast={path} --json")[1] for path in ("200,200", "1,1"))
    assert json.loads(rising)["controls"]["buy"] > 0 and json.loads(falling)["controls"]["sell"] > 0

    pd.DataFrame({"issue": history.index.floor("D"), "target": history.index, "v": history}).to_csv(
        "f.csv", index=False
    )
    methods = "--method mpc@forecast:f.csv --method sdp@markov:3 --method sdp"
    code, out, _ = run(
        f"backtest battery --data h.csv --process ar:hour {methods} --window 168 --stages 24 --step 24 --json"
    )
    assert code == 0 and json.loads(out)["settings"]["methods"]["SDP"] == "SDP() on Autoregression(season='hour')"


def test_a_solution_under_a_seasonal_process_has_a_report(run):
    assert run("solve gas-storage --set periods=4 --process ar --points 11 --report a.html")[0] == 0
    page = Path("a.html").read_text()
    assert "season='quarter'" in page and 'alt="The fitted process"' in page and "could not" not in page


def test_a_process_as_the_truth_of_compare_and_verify(run):
    code, out, _ = run(
        "compare rosp --data p.csv --column Price --process ar --sample-sizes 30 --replications 3 --points 15 --json"
    )
    assert code == 0 and list(json.loads(out)["settings"]["methods"]) == ["SDP", "MPC", "SDP@ar", "MPC@ar"]
    assert run("verify rosp --data p.csv --column Price --process ar --points 15")[0] == 0
    own = f"--process {MODELS}:Smoothing"
    assert run(f"solve rosp --data p.csv --column Price {own} --solver receding --method mpc --save c")[0] == 0
    assert run(f"decide c stock=1 price=2 past={','.join('1' * 20)} {own}")[0] == 0


@pytest.mark.parametrize(
    "spec", ["arr", "markov", "ar:hour:month", "ar:hourly", "forecast", "forecast:absent.csv", "ar:0"]
)
def test_a_bad_process_is_refused(run, spec):
    code, _, message = run(f"solve rosp --data p.csv --column Price --process {spec}")
    assert code == 2 and "Traceback" not in message


def test_advise_writes_a_report_and_a_policy_that_decide_runs(run):
    zones = [persistent(90, seed=k).rename("Price").to_frame().assign(Zone=zone) for k, zone in enumerate("NS")]
    pd.concat(zones).rename_axis("Date").to_csv("zones.csv")
    line = f"advise {MODELS}:Storage --data zones.csv --yearly-rate 0.5 --process ar --points 11"
    code, _, error = run(line)
    assert code == 2 and "--where" in error and "'N', 'S'" in error and not list(Path().glob("*.html"))
    Path("policy.socfw").write_text("mine")
    code, out, _ = run(line + " --where Zone=S --json")
    found = json.loads(out)
    assert code == 0 and found["choice"] == found["table"][0]["candidate"] and 0 < found["share_of_foresight"] <= 1
    assert Path("policy.socfw").read_text() == "mine" and found["findings"][1] in Path("advice.html").read_text()
    assert f"discount={1.5 ** (-1 / 365.25):.12f}"[:-1] in found["decide"]
    code, out, _ = run(found["decide"].removeprefix("socfw") + " --json")
    assert code == 0 and 0 <= json.loads(out)["controls"]["keep"] <= 1


def test_minutes_are_not_taken_for_hours(run):
    times = pd.date_range("2024-01-01", periods=12 * 24 * 3, freq="5min", name="Time")
    pd.Series(10.0 + 50 * (times.hour == 18), index=times, name="Price").to_csv("fast.csv")
    for command in ("solve", "backtest", "advise"):
        code, _, error = run(f"{command} battery --set step=1 --data fast.csv")
        assert code == 2 and "--resample hour" in error
    assert run("solve battery --data fast.csv --resample hour --method mpc --save policy")[0] == 0
    assert json.loads(run("decide policy charge=2 price=60 node=18 --json")[1])["controls"]["sell"] == pytest.approx(1)


@pytest.mark.parametrize(
    "command", ["", "advise", "solve", "compare", "verify", "backtest", "decide", "example", "list"]
)
def test_help_shows_no_python_types(run, command):
    code, out, _ = run(f"{command} --help")
    assert code == 0 and "--help" in out and "<" not in out


def test_an_instance_of_msplib_is_solved(run, shared):
    code, out, _ = run(f"solve {shared / 'msplib' / '14.problem.json.gz'} --json")
    assert code == 0 and json.loads(out)["objective"] == pytest.approx(210)
