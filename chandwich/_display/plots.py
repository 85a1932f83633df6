"""Loglikelihood curves and confidence regions."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from chandwich._display.style import axes, line_style, split_style
from chandwich._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GUIDE = "0.45"


@dataclass(frozen=True)
class Curve:
    """A loglikelihood along one parameter; a profile also has a cutoff, limits and a level."""

    x: Array
    y: Array
    label: str
    cutoff: float | None = None
    limits: Array | None = None
    percent: float | None = None


@dataclass(frozen=True)
class Outline:
    """A region's boundary at each level (in percent), and its MLE."""

    contours: dict[float, Array]
    centre: Array
    label: str


def unique_labels(descriptions: list[tuple[str, ...]]) -> list[str]:
    """Legend entries: the first field of each description, and any other that varies."""
    shown = [k for k, field in enumerate(zip(*descriptions, strict=True)) if len(set(field)) > 1]
    return [", ".join(fields[k] for k in sorted({0, *shown})) for fields in descriptions]


def plot_curves(
    curves: list[Curve], xlabel: str, ylabel: str, ax: "Axes | None", style: dict[str, Any]
) -> "Axes":
    """Draw curves, marking where each meets its cutoff."""
    ax, (style, settings) = axes(ax), split_style(style)
    drawn = _drawn(ax)
    for position, curve in enumerate(curves, drawn):
        look = {"label": curve.label, **line_style(position, style)}
        (line,) = ax.plot(*_smooth(curve), **look)
        line.set_gid("chandwich")
        if curve.limits is not None and curve.cutoff is not None:
            limits = curve.limits[np.isfinite(curve.limits)]
            marks = {"color": look["color"], "linestyle": look["linestyle"], "linewidth": 0.8}
            for value in limits:
                ax.axvline(value, alpha=0.7, **marks)
            met = limits[np.isclose(np.interp(limits, curve.x, curve.y), curve.cutoff, 0, 0.01)]
            ax.plot(met, np.full(len(met), curve.cutoff), "o", color=look["color"], markersize=4)
    cutoffs = {(c.cutoff, c.percent) for c in curves if c.cutoff is not None}
    named = set()
    for cutoff, percent in sorted(cutoffs):
        label = None if percent in named else f"{percent:g}% cutoff"
        named.add(percent)
        ax.axhline(cutoff, color=_GUIDE, linewidth=0.8, label=label, zorder=1)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.ticklabel_format(useOffset=False)
    ax.legend(loc="lower center", framealpha=0.95, handlelength=3)
    ax.set(**settings)
    return ax


def plot_regions(
    outlines: list[Outline], names: list[str], ax: "Axes | None", style: dict[str, Any]
) -> "Axes":
    """Draw each region in its own line style, writing the level on each contour."""
    ax, (style, settings) = axes(ax), split_style(style)
    levels = {level for outline in outlines for level in outline.contours}
    for position, outline in enumerate(outlines, _drawn(ax)):
        look = {"label": outline.label, **line_style(position, style)}
        for k, (level, points) in enumerate(outline.contours.items()):
            (line,) = ax.plot(*points.T, **(look if k == 0 else {**look, "label": None}))
            line.set_gid("chandwich" if k == 0 else None)
            if len(levels) > 1 and len(points):
                # Each region's labels run out along a ray of their own, so that none collide.
                offsets = (points - outline.centre) / np.ptp(points, axis=0)
                ray = np.exp(1j * (1.2 + 2.4 * position + 0.25 * k))
                spot = points[np.argmin(np.abs(np.angle(offsets @ [1, 1j] / ray)))]
                box = {"facecolor": "white", "edgecolor": "none", "pad": 0.8}
                text = ax.text(spot[0], spot[1], f"{level:g}%", color=look["color"], bbox=box)
                text.set(ha="center", va="center", fontsize="small")
    centres = np.unique([outline.centre for outline in outlines], axis=0)
    label = None if "MLE" in ax.get_legend_handles_labels()[1] else "MLE"
    ax.plot(*centres.T, "+", color="black", markersize=10, markeredgewidth=1.5, label=label)
    ax.set(xlabel=names[0], ylabel=names[1])
    # Contours fill the axes, so the legend gets a strip of its own above them.
    entries = ax.get_legend_handles_labels()[1]
    columns = max(1, min(len(entries), 60 // (max(map(len, entries), default=0) + 4)))
    title = f"{min(levels):g}% region" if len(levels) == 1 else None
    rows = -(-len(entries) // columns) + (title is not None)
    low, height = ax.dataLim.y0, ax.dataLim.height
    ax.set_ylim(low - 0.05 * height, low + (1.07 + 0.08 * rows) * height)
    ax.legend(title=title, loc="upper center", ncols=columns, columnspacing=1.0, fontsize="small")
    ax.set(**settings)
    return ax


def _drawn(ax: "Axes") -> int:
    """How many of our curves the axes hold already, so that new ones take the next styles."""
    return sum(line.get_gid() == "chandwich" for line in ax.lines)


def _smooth(curve: Curve) -> tuple[Array, Array]:
    """Interpolate a profile's few points, on the signed-root scale where it is nearly straight."""
    if curve.cutoff is None:
        return curve.x, np.where(np.isfinite(curve.y), curve.y, np.nan)
    from scipy.interpolate import PchipInterpolator

    top = int(np.argmax(curve.y))
    roots = np.sign(curve.x - curve.x[top]) * np.sqrt(curve.y[top] - curve.y)
    distinct = np.append(True, np.diff(curve.x) > 1e-9 * np.ptp(curve.x))
    x = np.union1d(np.linspace(curve.x[0], curve.x[-1], 200), curve.x)
    return x, curve.y[top] - PchipInterpolator(curve.x[distinct], roots[distinct])(x) ** 2
