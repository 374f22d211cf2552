"""What all the pictures share."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
MARKERS, DASHES = "os^Dv<>", ["-", "--", "-.", ":"]


def literal(name: Any) -> str:
    """Matplotlib reads text between dollar signs as mathematics, and hides labels that begin with "_"."""
    text = str(name).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def new_axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.grid(alpha=0.25)
    return ax


def objective_word(problem: Any) -> str:
    return "reward" if problem.sense == "max" else "cost"


def which_is_better(problem: Any) -> str:
    return "higher is better" if problem.sense == "max" else "lower is better"
