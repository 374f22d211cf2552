"""`socfw decide`: a saved controller's decision from a history, or its policy's from today's values."""

import os
from contextlib import suppress
from typing import Any

import numpy as np

import socfw

from ..control.cautions import UNLIKE
from ..errors import SocfwError, collect_warnings, warn
from ..model.problem import Values
from . import examples, inputs, specs
from .output import print_json, print_table, say


def decide(args: Any) -> None:
    if args.parameters and not args.problem:
        raise SocfwError("--set needs --problem. A saved policy holds only for the parameters it was solved with.")
    problem = specs.problem(args.problem, args.parameters) if args.problem else None
    solution = socfw.load(args.file, problem, process=args.process and specs.process(args.process))
    examples.caution(args.file, solution.controller)
    model, values = solution.model.base, specs.assignments(args.values, once=True)
    shapes = model.states.shapes | model.noises.shapes
    options: dict[str, Any] = {
        name: values.pop(name) for name in ("node", "date", "past", "forecast") if name in values and name not in shapes
    }
    for name in options.keys() - {"node", "date"} if model.noises.size > 1 else ():
        with suppress(ValueError):
            options[name] = np.reshape(options[name], (-1, model.noises.size))
    for name, value in values.items():
        if isinstance(value, str) or np.array(value, dtype=object).shape != shapes.get(name, ()):
            wanted = (
                f"{shapes[name][0]} numbers, with commas between" if shapes.get(name) else "one number, such as 2.9"
            )
            raise SocfwError(f"{name} takes {wanted}; got {value!r}.")
    if args.data is not None:
        return _from_history(args, solution.controller, values | options)
    if given := [name for name in (*inputs.READING, "before_noise") if getattr(args, name) not in (None, [])]:
        raise SocfwError(f"--{given[0].replace('_', '-')} needs --data FILE.")
    _from_values(args, solution, values, options)


def _from_history(args: Any, controller: Any, values: dict[str, Any]) -> None:
    model, before = controller.trainer.model, controller.trainer.latest
    history = inputs.history_again(args, controller)
    early = model.controls.early.all() if args.before_noise is None else args.before_noise
    with collect_warnings() as notes:
        found = (controller.before_noise if early else controller.decide)(history, **values)
    for kind, message in notes.items():
        warn(kind, message)
    latest, row = controller.trainer.latest, controller.decided_on
    refitted = latest is not None and (before is None or latest.solution is not before.solution)
    if refitted:
        say(f"Refitted to the rows from {latest.rows.where(0)} to {latest.rows.where(-1)}.", aside=True)
        # A replay of earlier rows, or a file in other units, must not displace the fit that the next call needs.
        replay = before is not None and latest.rows.clock.dated and latest.rows.ticks[-1] < before.rows.ticks[-1]
        if not replay and UNLIKE not in notes:
            _keep(controller, args.file)
        else:
            say("That refit serves this decision only. The saved file is unchanged.", aside=True)
    facts = {"date": row, "refitted": refitted}
    if not args.json:
        unseen = f", made before its noise ({', '.join(model.noises.shapes) or 'none'}) is seen"
        say(f"The decision for {row}{unseen * bool(early)}:")
    _show_controls(args, found, facts) if early else _show_decision(args, model, found, facts)


def _keep(controller: Any, file: str) -> None:
    """The decision stands even if the refit cannot be kept."""
    try:
        if file == "-" or not os.access(file, os.W_OK):
            raise SocfwError(f"Cannot write {file}.")
        controller.save(file)
    except SocfwError as error:
        warn("kept", f"{error} The file is as it was, so the next call will refit again.")


def _from_values(args: Any, solution: Any, values: dict[str, Any], options: dict[str, Any]) -> None:
    model, named_node, node = solution.model.base, "node" in options, options.pop("node", 0)
    shapes = model.states.shapes | model.noises.shapes
    # Names that the problem lacks are an observation, such as a price, if it can turn one into its noise.
    observed = [name for name in values if name not in shapes]
    if (
        len(observed) == model.noises.size
        and not values.keys() & model.noises.shapes.keys()
        and type(model.problem).observe is not socfw.Problem.observe
    ):
        row = np.array([values.pop(name) for name in observed], dtype=float)
        noise = model.problem.observe(Values("observe", node, model.states.numbers(values)), row)
        values |= model.noises.unpack(np.ravel(noise))
        say(f"Read {', '.join(observed)} as an observation: {model.noises.describe(np.ravel(noise))}.", aside=True)
    if not named_node and "date" not in options and model.graph.size > 1:
        say(
            f"This decision is for node 0, the first of the horizon's {model.graph.size}. For another, give "
            f"node={' or date=' * bool(solution.process)}.",
            aside=True,
        )
    if model.controls.early.any() and not values.keys() & model.noises.shapes.keys():
        controls = solution.policy.before_noise(node=node, **values, **options)
        if not args.json and not model.controls.early.all():
            say("These are chosen before the noise. Give the noise too, for the other controls.", aside=True)
        return _show_controls(args, controls, {})
    _show_decision(args, model, solution.policy(node=node, **values, **options), {})


def _show_decision(args: Any, model: Any, decision: Any, facts: dict[str, Any]) -> None:
    shown: dict[str, Any] = {"recorded": decision.recorded}
    with suppress(socfw.UnsupportedError):
        shown["duals"] = decision.duals
    if args.json:
        print_json(
            {"controls": decision.controls, "next_state": decision.next_state, "objective": decision.objective}
            | {kind: values for kind, values in shown.items() if values}
            | facts,
            args.notes,
        )
        return
    rows: list[tuple[Any, ...]] = [("control", *item) for item in decision.controls.items()]
    rows += [("next state", *item) for item in decision.next_state.items()]
    rows += [(kind.removesuffix("s"), name, value) for kind in shown for name, value in shown[kind].items()]
    rows.append(("this stage", "reward" if model.sign < 0 else "cost", decision.objective))
    print_table(["", "name", "value"], rows)


def _show_controls(args: Any, controls: dict[str, Any], facts: dict[str, Any]) -> None:
    if args.json:
        print_json({"controls": controls} | facts, args.notes)
    else:
        print_table(["", "name", "value"], [("control", *item) for item in controls.items()])
