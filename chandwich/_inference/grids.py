"""A two-parameter profile on a grid."""

from collections.abc import Container
from itertools import product
from math import inf, prod

import numpy as np

from chandwich._display.progress import tracked
from chandwich._inference.branches import Effort, higher_branch
from chandwich._inference.limits import caveat
from chandwich._inference.profiler import Profiler, Summit
from chandwich._types import Array

_CELL_TOL = 1e-6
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
            summit = profiler.solve(start, cells[cell], near, _CELL_TOL, wary=True)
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
    _raise_branches(profiler, solved, max(1, len(drops) // 7))
    for cell, summit in solved.items():
        drops[cell] = summit.drop
    unconverged = [summit for summit in solved.values() if not summit.converged]
    if doubtful := min(unconverged, key=lambda summit: summit.drop, default=None):
        caveat(
            doubtful, f"cells of the grid that are {doubtful.drop:.3g} or more below the maximum"
        )
    return drops


def _raise_branches(profiler: Profiler, solved: dict[tuple[int, int], Summit], gap: int) -> None:
    """Look for a higher branch at every `gap`-th cell, and spread each one found."""
    for seed in [(i, j) for i, j in solved if i % gap == j % gap == gap // 2]:
        higher = higher_branch(profiler, solved[seed], Effort.GLANCE)
        if higher is None:
            continue
        solved[seed], front = higher, [seed]
        while front:
            i, j = source = front.pop()
            for cell in solved.keys() & product((i - 1, i, i + 1), (j - 1, j, j + 1)):
                old = solved[cell]
                new = profiler.reach(old.values, solved[source], _CELL_TOL)
                if new is not None and new.drop < old.drop - 1e-4 * (1 + old.drop):
                    solved[cell] = new
                    front.append(cell)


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
