"""The lattice file: nodes by stage, each with values of the random names and the chances of the next stage's nodes."""

from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import SocfwError, warn
from ...model.horizon import Finite, Graph, Lattice
from ...noise.distributions import Discrete, PerNode
from ..documents import finite
from .program import require_fields, stage_number

MOST_NODES, MOST_MOVES = 200_000, 50_000_000  # the second counts each pair of nodes in neighbouring stages
_ROUNDED = 1e-5  # chances that were written to six decimals may miss a sum of 1 by this much
_SAME = 1e-12  # chances that differ by less were computed alike


def _by_stage(document: Any, count: int) -> list[dict[str, Any]]:
    """The nodes of the problem's stages. A lattice may go on beyond them."""
    if len(document) > MOST_NODES:
        raise SocfwError(f"It has {len(document):,} nodes, and the limit is {MOST_NODES:,}.")
    stages: list[dict[str, Any]] = [{} for _ in range(count)]
    for name, node in document.items():
        require_fields(f"Node {name!r}", node, {"stage", "state", "successors"})
        if (stage := stage_number(node["stage"])) < count:
            stages[stage][name] = node
    if not all(stages):
        raise SocfwError(f"The problem has {count} stages, but no node has the stage {stages.index({})}.")
    if (moves := sum(len(a) * len(b) for a, b in zip(stages, stages[1:]))) > MOST_MOVES:
        raise SocfwError(f"Its stages make {moves:,} pairs of a node and a next one, and the limit is {MOST_MOVES:,}.")
    return stages


def _moves(nodes: dict[str, Any], following: dict[str, Any]) -> Array:
    """From each of one stage's nodes to each of the next stage's."""
    table, places = np.zeros((len(nodes), len(following))), {name: k for k, name in enumerate(following)}
    for row, (name, node) in zip(table, nodes.items()):
        for successor, chance in node["successors"].items():
            if successor not in places:
                raise SocfwError(f"Node {name!r} leads to {successor!r}, which is no node of the next stage.")
            row[places[successor]] = chance if type(chance) is float else finite(chance)
        if not (row.min() >= 0 and abs(row.sum() - 1) <= _ROUNDED):
            raise SocfwError(
                f"The chances of node {name!r}'s successors must be probabilities that sum to 1, not {row.sum():.8g}."
            )
    return table / table.sum(axis=1, keepdims=True)


def _values(stages: list[dict[str, Any]], names: list[str], needed: list[set[str]]) -> list[Array]:
    """For each stage, nodes by names. A name that the stage does not use is 0, so that it is no noise there."""
    given = {name for nodes in stages for node in nodes.values() for name in node["state"]}
    if unknown := [name for name in names if name not in given]:
        raise SocfwError(f"The problem uses the random name {unknown[0]!r}, which no node gives.")
    tables, lacking = [], []
    for nodes, used in zip(stages, needed):
        rows = [[finite(node["state"].get(n, 0)) if n in used else 0.0 for n in names] for node in nodes.values()]
        tables.append(np.array(rows).reshape(len(nodes), len(names)))
        lacking += [(key, min(missing)) for key, node in nodes.items() if (missing := used - node["state"].keys())]
    if lacking:
        warn("missing", "Node {!r} gives no {!r}, which its stage uses. It is taken as 0.".format(*lacking[0]))
    return tables


def horizon_and_data(document: Any, names: list[str], needed: list[set[str]]) -> tuple[Graph, PerNode | None]:
    """`needed` has the `names` that each stage uses. The first stage's nodes are equally likely."""
    stages = _by_stage(document, len(needed))
    values, first = _values(stages, names, needed), np.full(len(stages[0]), 1 / len(stages[0]))
    tables = [_moves(nodes, following) for nodes, following in zip(stages, stages[1:])]
    horizon: Graph
    if all(np.ptp(table, axis=0).max() <= _SAME for table in tables):
        horizon, chances = Finite(len(stages)), [first, *(table[0] for table in tables)]
        outcomes = [(rows[p > 0], p[p > 0]) for rows, p in zip(values, chances)]
    else:
        horizon, outcomes = Lattice(tables, first), [(row[None], np.ones(1)) for rows in values for row in rows]
    return horizon, PerNode(Discrete(rows, p).merged for rows, p in outcomes) if names else None
