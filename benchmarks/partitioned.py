"""One fit to ten million rows of Parquet: python benchmarks/partitioned.py [rows]

Two worker processes hold the partitions. The peer is the same fit to a pandas frame.
"""

import sys
import tempfile
import threading
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster

import chandwich as cw

PARTITIONS, CLUSTERS = 10, 10_000


def loglik(theta, data):
    eta = theta[0] + theta[1] * data["a"].to_numpy() + theta[2] * data["b"].to_numpy()
    return data["y"].to_numpy() * eta - np.exp(eta)


def write(folder, rows):
    rng = np.random.default_rng(0)
    frailty = rng.gamma(5, 0.2, CLUSTERS)
    for k in range(PARTITIONS):
        a, b = rng.normal(size=(2, rows // PARTITIONS))
        site = rng.integers(CLUSTERS, size=len(a))
        y = rng.poisson(np.exp(0.3 + 0.2 * a - 0.1 * b) * frailty[site]).astype(float)
        pd.DataFrame({"y": y, "a": a, "b": b, "site": site}).to_parquet(folder / f"{k}.parquet")


def timed(job):
    """The job's result, its seconds, and the peak growth of this process's memory in MB."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not done.wait(0.02):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch).start()
    start = time.perf_counter()
    try:
        return job(), time.perf_counter() - start, (max(sizes) - sizes[0]) / 1e6
    finally:
        done.set()


def analyse(load):
    fit, seconds, memory = timed(lambda: cw.adjust_loglik(loglik, data=load(), p=3, cluster="site"))
    interval = timed(lambda: fit.confint(1))[1]
    return fit, {"fit (s)": seconds, "one interval (s)": interval, "client's memory (MB)": memory}


def scheduling(partitions):
    """Milliseconds a call, on partitions too small to take any time themselves."""
    frame = pd.DataFrame({"y": np.random.default_rng(0).normal(size=20 * partitions)})
    data = dd.from_pandas(frame, npartitions=partitions).persist()
    fit = cw.adjust_loglik(lambda t, data: -((data["y"].to_numpy() - t[0]) ** 2), data=data, p=1)
    return 1000 * timed(lambda: fit(np.linspace(0, 1, 19)))[1] / 20


def main(rows=10_000_000):
    results = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write(folder, rows)
        local = {k: round(scheduling(k), 1) for k in (10, 100)}
        settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster):
            remote = {k: round(scheduling(k), 1) for k in (10, 100)}
            results["distributed, read at each call"] = analyse(lambda: dd.read_parquet(folder))
            results["distributed, persisted"] = analyse(lambda: dd.read_parquet(folder).persist())
        results["threads, persisted"] = analyse(lambda: dd.read_parquet(folder).persist())
        results["pandas"] = analyse(lambda: pd.read_parquet(folder))
    table = pd.DataFrame({how: figures for how, (_, figures) in results.items()}).T
    table["fit / pandas"] = table["fit (s)"] / table.loc["pandas", "fit (s)"]
    print(
        f"{rows:,} rows ({32 * rows / 1e6:.0f} MB), {PARTITIONS} partitions",
        table.round(1).to_string(),
        sep="\n",
    )
    peer = results["pandas"][0]
    gap = max(np.abs(fit.adj_se / peer.adj_se - 1).max() for fit, _ in results.values())
    print(f"Greatest relative gap in an adjusted standard error: {gap:.0e}")
    print(f"Scheduling, ms a call by partitions: threads {local}, distributed {remote}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
