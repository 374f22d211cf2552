"""Figures 1 to 6, and the plot for Proposition 5.3."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from ..rosp_theorems import expected_values
from .expected import FIGURES, Integral, expected_table

_COLOURS = {"sdp": "#0072B2", "mpc": "#D55E00"}


def write(figure: Figure, table: pd.DataFrame, folder: Path, stem: str) -> None:
    figure.savefig(folder / f"{stem}.png", dpi=110)
    table.to_csv(folder / f"{stem}.csv", index=False, float_format="%.7g")


def performance(folder: Path, number: int, sets: int, seed: int) -> pd.DataFrame:
    name = list(FIGURES)[number - 1]
    table = expected_table(name, sets, seed)
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    ax = figure.subplots()
    for method, colour in _COLOURS.items():
        mean, half = table[method], 1.96 * table[f"{method}_se"]
        ax.plot(table.n_samples, mean, "o-" if method == "sdp" else "s--", color=colour, ms=4, label=method.upper())
        ax.fill_between(table.n_samples, mean - half, mean + half, color=colour, alpha=0.2, lw=0)
    ax.set(
        xscale="log",
        xlabel="Number of samples N",
        ylabel="Expected out-of-sample value",
        title=f"Figure {number}: {name}",
    )
    ax.set_xticks([n for n in (1, 2, 3, 5, 10, 20, 50, 100) if n <= table.n_samples.max()])
    ax.xaxis.set_major_formatter(ScalarFormatter())
    ax.grid(alpha=0.3)
    ax.legend(title="with 95% bands", loc="lower right")
    write(figure, table, folder, f"figure_{number}")
    return table


def difference_map(folder: Path) -> None:
    prices = np.linspace(0, 8, 81)
    pairs = np.stack(np.meshgrid(prices, prices, indexing="ij"), axis=-1).reshape(-1, 2)
    sdp, mpc = Integral(FIGURES["lognormal(-0.5,1)"][0])(pairs)
    gap = (sdp - mpc).reshape(len(prices), -1)
    figure = Figure(figsize=(6, 4.6), layout="constrained")
    ax = figure.subplots()
    mesh = ax.pcolormesh(prices, prices, gap.T, cmap="RdBu", norm=SymLogNorm(0.1, vmin=-30, vmax=30))
    bar = figure.colorbar(
        mesh, label="SDP minus MPC (blue: SDP earns more)", ticks=[-10, -1, -0.1, 0, 0.1, 1, 10], format="%g"
    )
    bar.minorticks_off()
    ax.set(xlabel="First sample", ylabel="Second sample", title="Figure 6: lognormal(-0.5,1), N = 2", aspect="equal")
    write(
        figure, pd.DataFrame({"p1": pairs[:, 0], "p2": pairs[:, 1], "sdp_minus_mpc": gap.ravel()}), folder, "figure_6"
    )


def patience(folder: Path) -> None:
    rows = [(size, gap, *expected_values(1 - gap, size)) for size in (2, 3, 5) for gap in np.logspace(-1, -8, 15)]
    table = pd.DataFrame(rows, columns=["n_samples", "one_minus_discount", "sdp", "mpc"])
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    ax = figure.subplots()
    for method, colour in _COLOURS.items():
        for (size, part), style in zip(table.groupby("n_samples"), ("-", "--", ":")):
            ax.plot(part.one_minus_discount, part[method], style, color=colour, label=f"{method.upper()}, N = {size}")
    ax.set(
        xscale="log",
        xlabel="1 - discount",
        ylabel="Expected out-of-sample value",
        title="Proposition 5.3: exponential(1)",
    )
    ax.invert_xaxis()
    ax.grid(alpha=0.3)
    ax.legend(ncols=2)
    write(figure, table, folder, "proposition_5_3")
