"""The look of every figure, and saving one. Nothing here touches pyplot or global settings."""

import io
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
import seaborn as sns
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from PIL import Image

from odesens.experiments.report.files import PathLike, write_atomically

TEXT_WIDTH = 7.0  # inches: the two columns of a journal page
COLUMN_WIDTH = 3.5


class Look(NamedTuple):
    colour: str
    marker: str


# Discrete methods are cool, continuous ones warm and differences grey. Counterparts share a marker.
_METHODS = {
    "discrete-adjoint": Look("#0072b2", "o"),
    "discrete-forward": Look("#56b4e9", "^"),
    "discrete-hybrid": Look("#009e73", "D"),
    "unrolled": Look("#332288", "v"),
    "dsoa": Look("#d55e00", "o"),
    "adjoint": Look("#882255", "s"),
    "dd": Look("#e69f00", "^"),
    "hybrid": Look("#cc79a7", "D"),
    "fd": Look("#999999", "X"),
    "fd-adjoint": Look("#333333", "P"),
    "binomial-adjoint": Look("#44aa99", "s"),
    "backsolve": Look("#a50f15", "v"),
    "quadrature-adjoint": Look("#b8860b", "h"),
    "diffrax": Look("#7b3294", "*"),
    "cvodes": Look("#6b8e23", "p"),
    "fd(mesh=frozen)": Look("#7d8fa3", "s"),
    "fd-adjoint(scheme=central)": Look("#665544", "d"),
}
_WORDS = {
    "discrete-adjoint": "Discrete adjoint",
    "discrete-forward": "Discrete forward",
    "discrete-hybrid": "Discrete hybrid",
    "unrolled": "Unrolled solver",
    "dsoa": "Directional adjoint",
    "adjoint": "Continuous adjoint",
    "dd": "Forward sensitivities",
    "hybrid": "Continuous hybrid",
    "fd": "Finite differences",
    "fd-adjoint": "Gradient differences",
    "fd(mesh=frozen)": "Frozen-mesh differences",
    "fd-adjoint(scheme=central)": "Gradient diff., central",
    "binomial-adjoint": "Binomial checkpoints",
    "backsolve": "Backsolve adjoint",
    "quadrature-adjoint": "Quadrature adjoint",
    "cvodes": "CVODES",
    "discrete-adjoint, default control": "Discrete adjoint, default control",
    "auto": "Automatic choice",
    "bdf": "BDF",
    "radau5": "Radau IIA",
    "dopri5": "Dormand-Prince 5",
    "dop853": "Dormand-Prince 8",
    "tsit5": "Tsitouras 5",
    "esdirk4": "ESDIRK 4",
    "rk4": "Runge-Kutta 4",
}
_OTHERS = [
    Look(colour, marker)
    for colour, marker in zip(
        ["#117733", "#aa4499", "#999933", "#44aaaa", "#8c510a", "#ee3377", "#6677cc"], "ph<>d*H", strict=True
    )
]


def looks(names: Iterable[str]) -> dict[str, Look]:
    """A colour and marker for each name: a fixed one, or one that the name picks unless it is taken."""
    listed = list(dict.fromkeys(names))
    found = {name: _METHODS[name] for name in listed if name in _METHODS}
    for name in sorted(set(listed) - set(found)):
        first = zlib.crc32(name.encode(errors="replace")) % len(_OTHERS)
        ring = _OTHERS[first:] + _OTHERS[:first]
        found[name] = next((look for look in ring if look not in found.values()), ring[0])
    return {name: found[name] for name in listed}


def in_words(name: str) -> str:
    """A method or an integrator as a figure names it. Its options, and the user's own names, stay."""
    base, bracket, options = name.partition("(")
    return _WORDS.get(name) or (f"{_WORDS[base]} {bracket}{options}" if base in _WORDS else name)


@contextmanager
def paper_style() -> Iterator[None]:
    """Draw figures inside this context. It also works as the decorator `@paper_style()`."""
    settings: Any = {
        **sns.axes_style("ticks"),
        **sns.plotting_context("paper"),
        "axes.prop_cycle": cycler(color=sns.color_palette("colorblind")),
        "axes.grid": True,
        "axes.linewidth": 0.7,
        "axes.spines.right": False,
        "axes.spines.top": False,
        "font.sans-serif": ["DejaVu Sans"],  # ships with matplotlib, so figures look the same everywhere
        "grid.color": "0.91",
        "grid.linewidth": 0.6,
        "legend.frameon": False,
        "lines.markersize": 5,
        "pdf.fonttype": 42,  # journals refuse Type 3 fonts
        "text.usetex": False,
        **dict.fromkeys(["font.size", "axes.labelsize", "axes.titlesize"], 9),
        **dict.fromkeys(
            ["xtick.labelsize", "ytick.labelsize", "legend.fontsize", "legend.title_fontsize"], 8
        ),
        **dict.fromkeys(["xtick.major.width", "ytick.major.width"], 0.7),
        **dict.fromkeys(["xtick.minor.width", "ytick.minor.width"], 0.5),
        **dict.fromkeys(["xtick.major.size", "ytick.major.size"], 3.5),
        **dict.fromkeys(["xtick.minor.size", "ytick.minor.size"], 2),
    }
    with mpl.rc_context(settings):
        yield


def new_figure(
    rows: int = 1, columns: int = 1, *, width: float = TEXT_WIDTH, height: float | None = None, **options: Any
) -> tuple[Figure, Any]:
    """A figure and its (rows, columns) array of axes. `options`, such as sharex, go to `subplots`."""
    figure = Figure(figsize=(width, height or 0.6 + 2.6 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def render(figure: Figure, kind: str = "png") -> bytes:
    """The figure as a "png" or "pdf" file. It holds no date, so equal figures give equal files."""
    stream = io.BytesIO()
    with paper_style():
        figure.savefig(stream, format=kind, dpi=200, metadata={"CreationDate": None} if kind == "pdf" else {})
    if kind != "png":
        return stream.getvalue()
    # A palette makes the file a third as large, which counts twice, as pages embed their figures.
    picture, small = Image.open(stream).convert("RGB"), io.BytesIO()
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        small, "png", dpi=(200, 200)
    )
    return small.getvalue()


def save_figure(figure: Figure, folder: PathLike, name: str) -> list[Path]:
    """Write NAME.png and NAME.pdf."""
    return [write_atomically(Path(folder, f"{name}.{kind}"), render(figure, kind)) for kind in ("png", "pdf")]
