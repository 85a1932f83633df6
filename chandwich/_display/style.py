"""Axes, and line styles that differ in greyscale and for colour-blind readers."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette. Each colour has its own dashes, so neither is needed alone.
_COLOURS = ("#0072B2", "#D55E00", "#000000", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", ":", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 3)))


def axes(ax: "Axes | None") -> "Axes":
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(6.4, 4.4), layout="constrained")[1]


def split_style(style: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """A plot's keywords, as line properties and settings of the axes."""
    settings: dict[str, Any] = {
        k: style[k] for k in ("xlim", "ylim", "xlabel", "ylabel", "title") if k in style
    }
    return {k: v for k, v in style.items() if k not in settings}, settings


def line_style(position: int, overrides: dict[str, Any] | None = None) -> dict[str, Any]:
    """The style of the curve at `position` in a plot, under the user's `overrides`."""
    from matplotlib import cbook, lines

    return {
        "color": _COLOURS[position % len(_COLOURS)],
        "linestyle": _DASHES[position % len(_DASHES)],
        "linewidth": 1.7,
        **cbook.normalize_kwargs(overrides or {}, lines.Line2D),
    }
