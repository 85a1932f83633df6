"""Two-parameter profiles: a grid of values, and points solved onto a contour."""

from collections.abc import Container
from itertools import product
from math import inf, prod, sqrt

import numpy as np

from chandwich._display.progress import tracked
from chandwich._errors import warn
from chandwich._inference.limits import Crossing, Ending, caveat, cross
from chandwich._inference.profiler import Profiler, Summit
from chandwich._types import Array

_CELL_TOL = 1e-6
_RAYS = 16
_BLOCKS = (
    (3, 3),
    (4, 2),
    (2, 4),
    (3, 2),
    (2, 3),
    (4, 1),
    (1, 4),
    (2, 2),
    (3, 1),
    (1, 3),
    (2, 1),
    (1, 2),
)

Block = tuple[list[int], list[int]]


def fill_grid(profiler: Profiler, grids: tuple[Array, Array], progress: bool) -> Array:
    """The drop at every cell, working outward so that each starts from solved neighbours."""
    surface, target, top = profiler.surface, profiler.target, profiler.top
    cells = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1)
    quadratic = (cells - top.values) @ target.regression.T
    distances = np.linalg.norm(quadratic @ surface.whiten.T, axis=-1)
    quadratic += top.x
    drops = np.full(distances.shape, inf)
    departures = np.zeros_like(quadratic)  # of the maximisers, from the quadratic's
    solved: dict[tuple[int, int], Summit] = {}
    axes = [grid.tolist() for grid in grids]
    doubtful = None
    for flat in tracked(np.argsort(distances, axis=None).tolist(), "region", progress):
        cell = i, j = divmod(flat, len(grids[1]))
        summit = near = None
        if block := _solved_block(solved, i, j):
            # A polynomial through the block's other cells: their mixed differences vanish.
            rows, columns = block
            weights = np.outer(_contrast(axes[0], rows), _contrast(axes[1], columns)).ravel()
            known = departures[rows][:, columns].reshape(len(weights), -1)
            near = solved[(rows[1], j) if len(rows) >= len(columns) else (i, columns[1])]
            start = quadratic[cell] - weights[1:] @ known[1:]
            summit = profiler.solve(start, cells[cell], near, _CELL_TOL)
        elif solved:
            near = solved[min(solved, key=lambda c: abs(c[0] - i) + abs(c[1] - j))]
            # Next to cells outside the space, following the profile again would end at the edge.
            if drops[max(i - 1, 0) : i + 2, max(j - 1, 0) : j + 2].min() == inf:
                summit = profiler.solve(near.x, cells[cell], near, _CELL_TOL, thorough=True)
                if summit is None:
                    continue
        summit = summit or profiler.reach(cells[cell], near, _CELL_TOL)
        if summit is not None:
            solved[cell], drops[cell] = summit, summit.drop
            departures[cell] = summit.x - quadratic[cell]
            if not summit.converged and (doubtful is None or summit.drop < doubtful.drop):
                doubtful = summit
    if doubtful is not None:
        caveat(
            doubtful, f"cells of the grid that are {doubtful.drop:.3g} or more below the maximum"
        )
    return drops


def _solved_block(solved: Container[tuple[int, int]], i: int, j: int) -> Block | None:
    """The best block of cells with (i, j) at a corner and all the others solved."""
    down = [d for d in (1, -1) if (i + d, j) in solved] or [1]
    across = [d for d in (1, -1) if (i, j + d) in solved] or [1]
    for (height, width), di, dj in product(_BLOCKS, down, across):
        rows = list(range(i, i + di * height, di))
        columns = list(range(j, j + dj * width, dj))
        if all(cell in solved for cell in list(product(rows, columns))[:0:-1]):
            return rows, columns
    return None


def _contrast(grid: list[float], indices: list[int]) -> list[float]:
    """The weights of the highest divided difference over `indices`, scaled so the first is 1."""
    span = grid[1] - grid[0]
    weights = [1 / prod((grid[a] - grid[b]) / span for b in indices if b != a) for a in indices]
    return [weight / weights[0] for weight in weights]


def trace_contour(profiler: Profiler, drop: float) -> Array:
    """A closed polygon on the contour: rays from the MLE, then each chord split until flat."""
    top = profiler.top
    # In these coordinates the quadratic approximation's contours are circles.
    rounding = np.linalg.qr(profiler.surface.whiten @ profiler.target.regression, mode="r")
    unrounding = np.linalg.inv(rounding)
    flat_enough = 6e-3 * sqrt(2 * drop)

    def between(a: Crossing, b: Crossing, depth: int) -> list[Crossing]:
        if Ending.NEVER in (a.ending, b.ending):
            return []
        middle = (a.values + b.values) / 2
        chord = rounding @ (b.values - a.values)
        outward = unrounding @ np.array([chord[1], -chord[0]])
        centre = profiler.solve((a.summit.x + b.summit.x) / 2, middle, a.summit)
        found = None
        if centre is not None and centre.drop <= drop:
            found = cross(profiler, centre, outward, drop)
        else:
            for share in (0.05, 0.5):
                inner = profiler.reach(middle - share * outward, a.summit)
                if inner is not None and inner.drop < drop:
                    found = cross(profiler, inner, outward, drop, centre)
                    break
        found = found or cross(profiler, top, middle - top.values, drop)
        if depth == 5 or not np.linalg.norm(rounding @ (found.values - middle)) > flat_enough:
            return [found]
        return [*between(a, found, depth + 1), found, *between(found, b, depth + 1)]

    angles = 2 * np.pi * np.arange(_RAYS) / _RAYS + 0.01
    rays = [cross(profiler, top, unrounding @ [np.cos(a), np.sin(a)], drop) for a in angles]
    points = []
    for a, b in zip(rays, rays[1:] + rays[:1], strict=True):
        points += [a, *between(a, b, 0)]
    endings = {point.ending for point in points}
    if Ending.NEVER in endings:
        warn(
            "The confidence region is unbounded: in some directions the profile never reaches "
            "the cutoff. Its boundary is open there."
        )
    elif endings != {Ending.CUTOFF}:
        warn(
            "The confidence region is cut off by the edge of the parameter space or by a jump in "
            "the loglikelihood. There its boundary follows that edge, not the contour."
        )
    caveat(min((point.summit for point in points), key=lambda s: s.converged), "the boundary")
    gaps = [k for k, point in enumerate(points) if point.ending is Ending.NEVER]
    ordered = points[gaps[0] :] + points[: gaps[0]] if gaps else points + points[:1]
    return np.array([p.values for p in ordered if p.ending is not Ending.NEVER]).reshape(-1, 2)
