"""`fit_grid` beside a loop over SciPy's GEV fit: python benchmarks/grid.py [--whole-loop]

The cells hold 70 seeded annual maxima, with shapes from -0.3 to 0.3. SciPy is timed on 500 of
10,000 cells and scaled up, or with --whole-loop on them all. Our times are the best of three, and
include both standard errors and two return levels. Memory is the peak that NumPy allocates.
"""

import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import dask.array
import numpy as np
import xarray as xr
from scipy.stats import genextreme

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from chandwich import extremes as ev

YEARS = 70


def maxima(cells, source=np.random):
    rng = source.default_rng(1)
    chunks = {} if source is np.random else {"chunks": (YEARS, 10_000)}
    unit = rng.exponential(size=(YEARS, cells), **chunks)
    shape = np.linspace(-0.3, 0.3, cells)
    return xr.DataArray(30 + 3 * (unit**-shape - 1) / shape, dims=["year", "cell"])


def timed(array, runs=3, **settings):
    seconds = []
    for _ in range(runs):
        start = time.perf_counter()
        grid = ev.fit_grid(array, "year", **{"periods": [20, 100], **settings})
        seconds.append(time.perf_counter() - start)
    return min(seconds), grid


def scipy_loop(array, grid, every):
    """Seconds for every cell, and the number of those tried in which SciPy does better."""
    samples, ours = array.values.T[::every], grid["mle"].values[::every]
    with warnings.catch_warnings(action="ignore"):
        start = time.perf_counter()
        theirs = [genextreme.fit(y) for y in samples]
        seconds = time.perf_counter() - start
    better = sum(
        genextreme.nnlf(other, y) < genextreme.nnlf((-shape, loc, scale), y) - 1e-9
        for y, other, (loc, scale, shape) in zip(samples, theirs, ours, strict=True)
        if np.isfinite(shape)
    )
    return seconds * every, better


def worst_gap(array, grid, every=20):
    """The greatest difference from `fit_gev`, in standard errors."""
    gaps = []
    for i in np.flatnonzero(grid["status"].values[::every] == 0) * every:
        table = ev.fit_gev(array.values[:, i]).summary().to_numpy().T
        ours = np.array([grid[name].values[i] for name in ("mle", "se", "adj_se")])
        gaps.append(np.abs((ours - table) / table[1]).max())
    return max(gaps)


def lazy_peak(cells):
    grid = ev.fit_grid(maxima(cells, dask.array.random), "year", periods=[20, 100])
    tracemalloc.start()
    grid["return_level"].mean().compute(scheduler="synchronous")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def line(job, cells, seconds):
    print(f"{job:<44}{cells:>9,}{seconds:10.2f}{1e6 * seconds / cells:12.0f}")


def main(every):
    print(f"{'':<44}{'cells':>9}{'seconds':>10}{'us a cell':>12}")
    array = maxima(10_000)
    ours, grid = timed(array)
    theirs, better = scipy_loop(array, grid, every)
    line("loop over scipy.stats.genextreme.fit", 10_000, theirs)
    line("fit_grid", 10_000, ours)
    line("fit_grid", 100_000, timed(maxima(100_000))[0])
    trend = xr.DataArray(np.arange(YEARS) - YEARS, dims="year")
    line("fit_grid, with a covariate", 10_000, timed(array, loc=trend)[0])
    line(
        "fit_grid, with one profile interval",
        500,
        timed(maxima(500), 1, periods=100, profile=True)[0],
    )
    line("fit_grid, cells that are mostly zeros", 50, timed((maxima(50) - 33).clip(0), 1)[0])
    print(f"\n{theirs / ours:.0f} times SciPy's speed; SciPy's fit is better in {better} cells.")
    print(f"Cells with a status other than ok: {int((grid['status'] != 0).sum())} of 10,000.")
    print(f"Greatest difference from fit_gev: {worst_gap(array, grid):.1g} standard errors.")
    for cells in 20_000, 200_000:
        print(f"Peak memory for {cells:,} lazy cells in 5.6 MB chunks: {lazy_peak(cells):.0f} MB")


if __name__ == "__main__":
    main(1 if "--whole-loop" in sys.argv else 20)
