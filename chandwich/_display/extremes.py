"""Return-level curves and the diagnostics of an extreme-value fit."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from chandwich._display.style import axes, line_style, split_style
from chandwich._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "os^Dv<>"
_KEY = "0.3"


@dataclass(frozen=True)
class ReturnCurve:
    """Levels against period, two pairs of limits, and the data; `moved` if to these covariates."""

    period: Array
    estimate: Array
    adjusted: Array
    unadjusted: Array
    seen_at: Array
    seen: Array
    moved: bool
    label: str


@dataclass(frozen=True)
class Diagnostics:
    """Ordered values beside a distribution. `standard` names the scale, if not the data's own."""

    empirical: Array
    fitted: Array
    observed: Array
    expected: Array
    grid: Array
    density: Array
    standard: str | None


def plot_return_curves(
    curves: list[ReturnCurve], xlabel: str, ax: "Axes | None", style: dict[str, Any]
) -> "Axes":
    """Draw each curve in its own colour, dashes and marker."""
    from matplotlib import lines, patches, ticker

    ax, (style, settings) = axes(ax), split_style(style)
    drawn = sum(line.get_gid() == "chandwich" for line in ax.lines)
    thin: dict[str, Any] = {"linewidth": 0.9, "linestyle": (0, (2, 2))}
    dots: dict[str, Any] = {"linestyle": "none", "markersize": 3.5, "markerfacecolor": "none"}
    for position, curve in enumerate(curves, drawn):
        look = {"label": curve.label, **line_style(position, style)}
        colour, marker = look["color"], _MARKERS[position % len(_MARKERS)]
        ax.plot(curve.period, curve.estimate, gid="chandwich", **look)
        ax.fill_between(curve.period, *curve.adjusted, color=colour, alpha=0.2, linewidth=0)
        ax.plot(curve.period, curve.unadjusted.T, color=colour, **thin)
        ax.plot(curve.seen_at, curve.seen, color=colour, marker=marker, **dots)
    key = colour if position == 0 else _KEY
    data = "data, moved to these covariates" if curves[0].moved else "data"
    keys = [
        patches.Patch(color=key, alpha=0.2, linewidth=0, label="95% profile limits, adjusted"),
        lines.Line2D([], [], color=key, label="95% profile limits, unadjusted", **thin),
        lines.Line2D([], [], color=key, marker="o", label=data, **dots),
    ]
    ax.set(xscale="log", xlabel=xlabel, ylabel="return level")
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    ax.legend(handles=[*ax.get_legend_handles_labels()[0], *keys], loc="upper left", handlelength=3)
    ax.set(**settings)
    return ax


def plot_diagnostics(found: Diagnostics) -> Array:
    """Draw probability, quantile and density plots side by side."""
    from matplotlib import pyplot

    figure, panels = pyplot.subplots(1, 3, figsize=(10.5, 3.6), layout="constrained")
    probability, quantile, density = panels
    colour = line_style(0)["color"]
    for ax, x, y in (
        (probability, found.empirical, found.fitted),
        (quantile, found.expected, found.observed),
    ):
        ends = [min(x[0], y[0]), max(x[-1], y[-1])]
        ax.plot(x, y, "o", color=colour, markersize=3.5, markerfacecolor="none")
        ax.plot(ends, ends, color="black", linewidth=0.9)
    density.hist(found.observed, _bins(found.observed), density=True, color=colour, alpha=0.35)
    density.plot(found.grid, found.density, color="black", linewidth=1.4)
    probability.set(title="Probability", xlabel="empirical", ylabel="model")
    quantile.set(title="Quantile", xlabel="model", ylabel="empirical")
    density.set(title="Density", xlabel="residual" if found.standard else "level", ylabel="density")
    if found.standard:
        figure.suptitle(f"Residuals on the {found.standard} scale")
    return panels


def _bins(ordered: Array) -> Array:
    """Edges that hold the same number of possible values each, if the data are rounded."""
    count = int(np.clip(1.5 * np.sqrt(len(ordered)), 5, 40))
    width, step = np.ptp(ordered) / count, np.diff(np.unique(ordered)).min(initial=np.inf)
    if step < width / 20 or not np.isfinite(step):
        return np.histogram_bin_edges(ordered, count)
    width = step * max(1, round(width / step))
    return np.arange(ordered[0] - step / 2, ordered[-1] + width, width)
