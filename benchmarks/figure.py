"""The race as one figure."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.cells import Cell, fastest, select
from benchmarks.contestants import OURS
from benchmarks.tracks import TRACKS

_TITLES = {
    "value": "Simulation",
    "gradient": "Gradient",
    "hvp": "Hessian-vector product",
    "hessian": "Hessian",
}
_STYLES = {
    "casadi": ("#0173b2", "s"),
    "pydiffsol": ("#029e73", "^"),
    "diffrax": ("#cc78bc", "D"),
    OURS: ("#d55e00", "o"),
}


def draw(cells: list[Cell], path: Path) -> None:
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    panels = figure.subplots(1, len(_TITLES), sharey=True)
    for axes, (quantity, title) in zip(panels, _TITLES.items(), strict=True):
        for contestant, (colour, marker) in _STYLES.items():
            for row, name in enumerate(TRACKS):
                own = select(
                    cells, suite="race", problem=name, quantity=quantity, contestant=contestant, variant=""
                )
                if best := fastest(own):
                    face = "none" if "step=" in best.setup else colour
                    axes.plot(1e3 * best.seconds, row, marker, color=colour, markerfacecolor=face)
                elif own and own[0].bound:
                    axes.plot(1e3 * own[0].bound, row, marker="$>$", color=colour)
        if not axes.lines:
            axes.set_xlim(0.1, 10)
        axes.set(title=title, xscale="log", xlabel="milliseconds at an error of 1e-6")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.grid(color="0.9")
    panels[0].set(yticks=range(len(TRACKS)), yticklabels=list(TRACKS), ylim=(len(TRACKS) - 0.5, -0.5))
    for contestant, (colour, marker) in _STYLES.items():
        panels[0].plot([], [], marker, color=colour, label=contestant)
    panels[0].plot([], [], "^", color="0.4", markerfacecolor="none", label="differences of gradients")
    panels[0].plot([], [], " ", marker="$>$", color="0.4", label="stopped at the time limit")
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(path, dpi=130)
