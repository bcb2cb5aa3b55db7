"""A chart of throughput, on a log scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from bench import page

# Mid tones on a transparent ground, legible on white and on black.
INK, OURS, THEIRS = "#767f8a", "#d9600f", "#3b82d6"
STYLE = {
    **dict.fromkeys(["text.color", "axes.labelcolor", "xtick.color", "ytick.color", "grid.color"], INK),
    **dict.fromkeys([f"axes.spines.{side}" for side in ("left", "right", "top", "bottom")], False),
    "font.size": 11,
    "svg.hashsalt": "tenrel",  # the same figures give the same file
}


@dataclass(frozen=True)
class Rate:
    label: str
    first: float
    warm: float
    ours: bool = False


def draw(path: Path, rates: Sequence[Rate], unit: str) -> None:
    """Dots, since the length of a bar means nothing on a log scale."""
    rates = sorted(rates, key=lambda rate: rate.warm)
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(9, 1.2 + 0.5 * len(rates)), layout="constrained")
        axes = figure.subplots()
        for row, rate in enumerate(rates):
            colour = OURS if rate.ours else THEIRS
            axes.plot(rate.first, row, "o", color=colour, markersize=12, fillstyle="none")
            axes.plot(rate.warm, row, "o", color=colour, markersize=8)
            beside = (max(rate.first, rate.warm), row)
            text = {"color": colour, "weight": "bold", "va": "center"}
            axes.annotate(page.figure(rate.warm), beside, xytext=(11, 0), textcoords="offset points", **text)
        axes.plot([], [], "o", color=INK, markersize=8, label="warm (labelled)")
        axes.plot([], [], "o", color=INK, markersize=12, fillstyle="none", label="first run")
        figure.legend(loc="outside upper right", ncols=2, frameon=False)

        values = [value for rate in rates for value in (rate.first, rate.warm)]
        axes.set(xscale="log", xlim=(min(values) / 3, max(values) * 4), ylim=(-0.6, len(rates) - 0.4))
        axes.set_xlabel(f"{unit} (log scale; further right is faster)")
        axes.set_yticks(range(len(rates)), [rate.label for rate in rates])
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_locator(NullLocator())
        axes.tick_params(length=0)
        axes.grid(alpha=0.25)
        path.parent.mkdir(exist_ok=True)
        figure.savefig(path, transparent=True, metadata={"Date": None})
