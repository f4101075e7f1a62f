"""A clustered fit on Parquet files, on two Dask workers of 600 MB each, beside merely reading the columns.

    python benchmarks/larger_than_memory.py [FOLDER]

It writes about 10 GB to a temporary folder (within FOLDER, if given), and rewrites the table in docs/dask.md.
"""

import sys
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
from common import TEN, duration, machine, publish, regression_data
from distributed import Client, LocalCluster

import robustreg as rr

PARTITION = 500_000
PASSES = 3
SIZES = (10_000_000, 30_000_000, 100_000_000)


def write(folder):
    paths = [Path(folder) / f"part-{i:04}.parquet" for i in range(max(SIZES) // PARTITION)]
    for seed, path in enumerate(paths):
        data = regression_data(PARTITION, seed=seed)
        data.assign(second=np.arange(PARTITION) % 20).to_parquet(path, use_dictionary=["cluster", "second"])
    return [str(path) for path in paths]


def count_rows(partition):
    return len(partition)


def shortest(call):
    times = []
    for _ in range(2):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def measure(paths):
    data = dd.read_parquet(paths)
    used = data.drop(columns="second")

    def fit(groups):
        result = rr.OLS.from_formula(f"y ~ {TEN}", data).fit(cov_type="cluster", groups=groups)
        truth = np.append(1, np.linspace(-1, 1, 10))
        if result.nobs != len(paths) * PARTITION or not np.all(np.abs(result.params - truth) < 6 * result.bse):
            raise SystemExit(f"The fit is wrong:\n{result}")

    reading = shortest(lambda: [used.map_partitions(count_rows).compute() for _ in range(PASSES)])
    one, two = shortest(lambda: fit("cluster")), shortest(lambda: fit(["cluster", "second"]))
    cells = [duration(reading), duration(one), f"{one / reading:.2f}", duration(one / len(paths)), duration(two)]
    return [f"{len(paths) * PARTITION // 10**6}M", *cells]


def main(parent=None):
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        paths = write(folder)
        workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "600MB", "local_directory": folder}
        with LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", **workers) as cluster, Client(cluster):
            measure(paths[:2])  # the workers import the package
            rows = []
            for size in SIZES:
                rows.append(measure(paths[: size // PARTITION]))
                print(*rows[-1], sep=" | ", flush=True)
    header = ["rows", "reading three times", "fit", "ratio", "fit per partition", "two-way fit"]
    publish("dask.md", "dask", rows, header, machine("dask", "pyarrow"))


if __name__ == "__main__":
    main(*sys.argv[1:])
