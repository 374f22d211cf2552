"""What each command does."""

import inspect
import io
import itertools
import shlex
import sys
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import socfw

from ..errors import SocfwError
from ..io.registry import registered, registered_class
from ..progress import working
from ..reductions.timeline import period
from ..report.advice import prediction
from ..report.questions import states_in_words
from ..studies.advise import usual_season
from ..studies.backtest import stages_until_faded
from ..studies.ranking import records
from ..studies.sections import METHODS_IN_WORDS, WIDTH, Section, spelt_out
from ..writing import write_atomically
from . import examples, inputs, specs
from .deciding import decide as decide
from .examples import example as example
from .output import print_json, print_table, say, tell

_EPISODE_CYCLES = 7
_PICTURES = (".png", ".svg", ".pdf")


def _check_outputs(args: Any) -> None:
    """Fail before the work, not after it."""
    seen = {Path(name).resolve() for name in (args.data, args.problem, args.problem.rpartition(":")[0]) if name}
    for option in ("save", "export", "result", "plot", "report", "csv", "checkpoint"):
        if name := getattr(args, option, None):
            path = Path(name).resolve()
            if not path.parent.is_dir() or path.is_dir():
                raise SocfwError(f"Cannot write {name}. Give --{option} a file in a folder that exists.")
            if path in seen:
                raise SocfwError(
                    f"--{option} {name} would overwrite another of this command's files. Choose another name."
                )
            seen.add(path)
    if args.plot and Path(args.plot).suffix.lower() not in _PICTURES:
        raise SocfwError(f"--plot takes a file that ends in {', '.join(_PICTURES)}.")


def _new_file(stem: str, suffix: str) -> str:
    names = itertools.chain([f"{stem}.{suffix}"], (f"{stem}-{k}.{suffix}" for k in itertools.count(2)))
    return next(name for name in names if not Path(name).exists())


def _solver(args: Any, problem: Any, progress: bool = False) -> Any:
    return specs.solver(problem, args.solver, args.solver_options, args.points, args.seed, progress)


def _write_files(args: Any, result: Any, plot: str, more: dict[str, str] | None = None) -> None:
    """`plot` names the function that draws the chart, which is loaded only if one is asked for."""
    if args.plot:
        from matplotlib.figure import Figure

        figure, picture = Figure(figsize=(7, 4.4), layout="constrained"), io.BytesIO()
        getattr(socfw, plot)(result, ax=figure.subplots())
        if args.simulated:
            figure.supxlabel("The history is simulated.", fontsize="small")
        figure.savefig(picture, format=Path(args.plot).suffix[1:].lower(), dpi=130)
        write_atomically(args.plot, picture.getvalue())
    if getattr(args, "csv", None):
        result.to_csv(args.csv)
    if args.report:
        settings = {"seed": args.seed, "command": shlex.join(["socfw", *sys.argv[1:]])}
        settings |= {"history": "simulated"} if args.simulated else {}
        socfw.write_report(result, args.report, settings=settings | (more or {}), notes=args.notes)
    for option in ("save", "export", "result", "plot", "csv", "report"):
        if name := getattr(args, option, None):
            say(f"Wrote {name}", aside=args.json)


def _print_result(args: Any, summary: dict[str, Any]) -> None:
    print_json(summary | {"simulated_history": args.simulated}, args.notes)


def solve(args: Any) -> None:
    _check_outputs(args)
    problem, data = inputs.problem_and_data(args)
    method, solver = specs.method(args.method), _solver(args, problem, sys.stderr.isatty())
    if args.export:
        socfw.write_stochoptformat(args.export, problem, data)
    solution = socfw.solve(problem, data, method, solver, accuracy=args.accuracy, time_limit=args.time_limit)
    with working("Estimating the error"):
        summary = solution.summary()
    if args.save:
        controller = socfw.Controller.running(solution, args.by)
        controller.reading = args.reading
        controller._paired_with(solution).save(args.save)
    if args.result:
        socfw.write_stochoptformat_result(args.result, problem, solution.policy)
    if hasattr(solution, "simulated_value"):
        found = solution.simulated_value(
            paths=200 if solution.policy.fast or not solution.model.graph.cyclic else 20, seed=args.seed
        )
        summary |= {"simulated": found.mean, "simulated_interval": list(found.interval)}
    if not args.json:
        examples.label(args)
        say(repr(solution))
        if "simulated" in summary:
            low, high = summary["simulated_interval"]
            say(f"{'simulated':<15}{summary['simulated']:.8g} (95% interval {low:.8g} to {high:.8g})")
        tell(f"\n{' '.join([prediction(solution), *spelt_out([repr(solution.method)])])}")
    _write_files(args, solution, "plot_policy")
    if args.json:
        _print_result(args, summary)


@contextmanager
def _workers(args: Any) -> Iterator[dict[str, Any]]:
    """The options that say where a study runs, with a Dask client open if --scheduler asks for one."""
    options = {"n_jobs": args.jobs, "checkpoint": args.checkpoint, "progress": sys.stderr.isatty() or not args.json}
    if args.scheduler is None:
        yield options
        return
    try:
        from distributed import Client
    except ImportError:
        raise SocfwError('--scheduler needs Dask. Install it with: pip install ".[cluster]"') from None
    try:
        client = Client(args.scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SocfwError(f"Cannot reach a Dask scheduler at {args.scheduler}: {error}") from None
    with client:
        yield options | {"client": client}


def _print_findings(args: Any, result: Any, more: list[Section]) -> None:
    examples.label(args)
    tell("\n".join(result.findings))
    for section in result.sections() + more:
        say(f"\n{section}")
    say("")


def _show(args: Any, result: Any, continuous: Any = None) -> None:
    if not args.json:
        _print_findings(args, result, result.head_to_head() + ([] if continuous is None else result.in_one_run()))
    _write_files(args, result, "plot_comparison")
    if args.json:
        _print_result(args, result.summary() | ({} if continuous is None else {"continuous": records(continuous)}))


def advise(args: Any) -> None:
    args.report, args.save = args.report or _new_file("advice", "html"), args.save or _new_file("policy", "socfw")
    _check_outputs(args)
    problem, history = inputs.problem_and_history(args)
    season: Any = int(args.season) if args.season.isdigit() else None if args.season == "none" else args.season
    processes, known = None, specs.known(args.known)
    if args.processes:
        usual = season if season != "auto" else args.by or usual_season(problem, history, args.held_out, known)
        processes = {spec: specs.process(spec, usual, args.known) for spec in args.processes}
    named = ("held_out", "window", "refit", "refit_every", "continuous", "stages", "step", "confidence", "accuracy")
    with _workers(args) as options:
        advice = socfw.advise(
            problem,
            history,
            methods=specs.methods(args.methods) if args.methods else None,
            processes=processes,
            known=known,
            season=season,
            nodes=args.by,
            solver=_solver(args, problem),
            **{name: getattr(args, name) for name in named},
            **options,
        )
    if not args.json:
        _print_findings(args, advice, [])
        shown = {name: value for name, value in advice.settings.items() if name in (*named, "season", "time_step")}
        settings = ", ".join(f"{name.replace('_', '-')} {_setting(value)}" for name, value in shown.items())
        tell(f"The settings, which `socfw advise --help` explains, were: {settings}.\n")
    advice.controller.reading = args.reading
    advice.controller.save(args.save)
    command = _decide_command(args, advice.controller)
    commands = [examples.writing_command(args)] * args.simulated + [command]
    _write_files(args, advice, "plot_comparison", {"to decide": "\n".join(commands)})
    if args.json:
        _print_result(args, advice.summary() | {"report": args.report, "policy": args.save, "decide": command})
    elif args.simulated:
        tell("\nTo try a decision, write the simulated history to a file, and give the states:")
        say("  " + "\n  ".join(commands))
    else:
        tell("\nFor each later decision, add the new rows to the history and give the present states:")
        say(f"  {command}")


def _setting(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value).lower()


def _decide_command(args: Any, controller: Any) -> str:
    words = [
        "socfw",
        "decide",
        args.save,
        "--data",
        args.data or examples.FILE,
        *states_in_words(controller.trainer.model),
    ]
    if args.problem not in registered():
        words += ["--problem", args.problem, *(word for pair in args.parameters or [] for word in ("--set", pair))]
    own = [
        spec
        for spec in args.processes or []
        if ".py" in spec and type(controller.remembers_with).__name__ == type(specs.process(spec)).__name__
    ]
    return shlex.join(words + (["--process", own[0]] if own else []))


def compare(args: Any) -> None:
    if not (args.plot or args.json or args.report):
        args.plot = _new_file("comparison", "png")
    _check_outputs(args)
    if args.truth and args.data:
        raise SocfwError("Give either --data or --truth, since each says what the true distribution is.")
    if args.truth and args.process:
        raise SocfwError("--process is fitted to a history, which is then the truth. Leave out --truth or --process.")
    problem, truth = inputs.problem_and_data(args, "example_truth")
    if args.replications is None:
        model = socfw.Model(problem)
        args.replications = (
            500 if model.states.size == model.controls.size == model.graph.size == 1 and not args.process else 50
        )
    process = truth if isinstance(truth, socfw.Process) else None
    methods = specs.methods(args.methods, process and process.season)
    if process and not any(isinstance(entry, tuple) for entry in methods.values()):
        # The question is whether memory is worth estimating, so each method runs with it and without.
        methods |= {f"{name}@{args.process}": (entry, process) for name, entry in methods.items()}
    if args.sample_sizes is None:
        cycle = process.history.clock.cycle(process.season) if process else 0
        args.sample_sizes = ",".join(str(max(cycle, 10) * k) for k in (2, 5, 20)) if process else "2,5,10,20,50"
    with _workers(args) as options:
        study = socfw.compare(
            problem,
            methods,
            specs.distribution(args.truth) if args.truth else truth,
            sample_sizes=specs.sizes(args.sample_sizes),
            replications=args.replications,
            seed=args.seed,
            solver=_solver(args, problem),
            accuracy=args.accuracy,
            **options,
        )
    _show(args, study)


def backtest(args: Any) -> None:
    _check_outputs(args)
    problem, history = inputs.problem_and_history(args)
    graph = problem.horizon
    specs.require_regression(args.known, [args.process, *(args.methods or [])])
    season = inputs.usual_season(args, problem, history) if args.process or "@" in "".join(args.methods or []) else None
    usual = max(60, (30 if season else 5) * graph.size if graph.cyclic or args.by else 0)
    window = min(usual, max(3, len(history) // 4)) if args.window is None else args.window
    stages = args.stages
    if stages is None and period(graph) > 1:
        # An hour's discount takes months to fade. A cycle repeats long before, and the continuous run covers the rest.
        longest = min(stages_until_faded(socfw.Model(problem)), (len(history) - window) // 4)
        stages = _EPISODE_CYCLES * graph.size if longest > _EPISODE_CYCLES * graph.size else None
    with _workers(args) as options:
        result = socfw.backtest(
            problem,
            specs.methods(args.methods, season, args.known),
            history,
            process=args.process and specs.process(args.process, season, args.known),
            window=window,
            refit=args.refit,
            refit_every=args.refit_every,
            stages=stages,
            step=args.step,
            nodes=args.by,
            solver=_solver(args, problem),
            accuracy=args.accuracy,
            **options,
        )
    _show(args, result, result.continuous if graph.cyclic else None)


def verify(args: Any) -> None:
    from ..theory.bench import GRID_TOLERANCE
    from ..theory.checks import HOW_TO_READ

    problem, data = inputs.problem_and_data(args)
    solver = None if args.points is None else socfw.Grid(points=args.points, tolerance=GRID_TOLERANCE)
    truth = specs.distribution(args.truth) if args.truth else None
    data = truth if data is None else data
    diagnosis = socfw.diagnose(problem, data, solver=solver)
    found = socfw.verify(problem, data, truth, ambiguity=specs.ambiguity(args.ambiguity), solver=solver)
    if args.json:
        _print_result(args, found.summary() | {"diagnosis": diagnosis.summary()})
    else:
        examples.label(args)
        print_table(
            ["check", "status", "gap", "tolerance"],
            ((c.name, c.status, c.gap, c.tolerance) for c in found.checks.values()),
        )
        tell(f"\n{HOW_TO_READ}" + "".join(f"\n\n{check.name}: {check.detail}" for check in found.checks.values()))
        tell(f"\n{diagnosis!r}\n\n{' '.join(METHODS_IN_WORDS.values())}")
    if not found.passed:
        sys.exit(1)


def list_names(args: Any) -> None:
    problems: dict[str, dict[str, Any]] = {}
    for name in sorted(registered()):
        kind = registered_class(name)
        defaults = {
            n: p.default for n, p in inspect.signature(kind.__init__).parameters.items() if p.default is not p.empty
        }
        problems[name] = {
            "about": (inspect.getdoc(kind) or "").split("\n")[0],
            "parameters": {n: repr(v) for n, v in defaults.items()},
        }
    others = {
        "methods": ["sdp", "mpc", "dro", "doo"],
        "ambiguity_sets": list(specs.SETS),
        "processes": list(specs.PROCESSES),
        "solvers": list(specs.SOLVERS),
    }
    if args.json:
        print_json({"problems": problems, **others}, args.notes)
        return
    say("Problems. Change any parameter with --set NAME=VALUE.")
    for name, entry in problems.items():
        pairs = " ".join(f"{n}={v}" for n, v in entry["parameters"].items())
        say(f"\n{name}\n{_indented(entry['about'])}\n{_indented(f'Parameters: {pairs}')}")
    say("\nMethods, for --method:\n" + "\n".join(map(_indented, METHODS_IN_WORDS.values())))
    say(f"\nAmbiguity sets, which say what DRO and DOO count as near the data:\n{_indented(', '.join(specs.SETS))}")
    say(f"\nProcesses, which say how the noise depends on its past:\n{_indented(', '.join(specs.PROCESSES))}")
    say(f"\nSolvers, which compute the policy:\n{_indented(', '.join(specs.SOLVERS))}")


def _indented(text: str) -> str:
    return textwrap.fill(text, WIDTH, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False)
