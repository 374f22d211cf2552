"""The same study with DRO and DOO added, on all three problems."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import socfw

from .. import ROSP, ARPrice, Hydrothermal
from .paper import write

METHODS = {
    "SDP": socfw.SDP(),
    "MPC": socfw.MPC(),
    "DRO": socfw.DRO(socfw.ChiSquared(0.2)),
    "DOO": socfw.DOO(socfw.ChiSquared(0.2)),
}
SIZES = [2, 5, 10, 30]


def four_methods(folder: Path, replications: int, seed: int) -> dict[str, str]:
    """Writes one figure and two tables for each problem. Returns the verdicts."""
    # The price grid is fixed and wide, so that no policy has to extrapolate where the truth goes.
    prices = {"stock": 5, "last_price": np.r_[np.linspace(0, 3, 31), 3.5, 4, 5, 7, 10, 16]}
    studies: dict[str, tuple[socfw.Problem, socfw.Grid, socfw.Evaluator | None]] = {
        "rosp": (ROSP(), socfw.Grid(), None),
        "hydrothermal": (
            Hydrothermal(),
            socfw.Grid(points=41),
            socfw.GridEvaluator(points=101, cells=32, estimate_error=False),
        ),
        "ar_price": (
            ARPrice(),
            socfw.Grid(points=prices),
            socfw.GridEvaluator(points=prices, cells=48, estimate_error=False),
        ),
    }
    verdicts = {}
    for name, (problem, solver, evaluator) in studies.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", socfw.SocfwWarning)
            study = socfw.compare(
                problem,
                METHODS,
                problem.example_truth(),
                sample_sizes=SIZES,
                replications=replications,
                seed=seed,
                solver=solver,
                evaluator=evaluator,
                n_jobs=-1,
            )
        figure = Figure(figsize=(6, 3.8), layout="constrained")
        study.plot(figure.subplots())
        write(figure, study.table, folder, f"methods_{name}")
        pd.DataFrame(study.differences).to_csv(
            folder / f"methods_{name}_differences.csv", index=False, float_format="%.7g"
        )
        verdicts[name] = "\n  ".join([study.verdict, *study.warnings])
    return verdicts
