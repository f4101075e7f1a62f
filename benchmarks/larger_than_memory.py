"""Fits on Parquet files, on two Dask workers of 1 GB each, beside merely reading the columns once.

    python benchmarks/larger_than_memory.py [FOLDER]

It writes about 5 GB to a temporary folder (within FOLDER, if given), and rewrites the table in docs/dask.md.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
from common import TEN, duration, machine, publish, regression_data
from distributed import Client, LocalCluster

import robustreg as rr

ROWS, PARTITION, UNITS = 50_000_000, 500_000, 200_000
SLOPES = np.linspace(-1, 1, 10)
FITS = {
    "1,000 clusters": (f"y ~ {TEN}", {"cov_type": "cluster", "groups": "cluster"}),
    "Two fixed effects, clustered by unit": (f"y ~ {TEN} | unit + period", {"cov_type": "cluster", "groups": "unit"}),
}


def write(folder):
    """A panel of 200,000 units and 250 periods, whose rows are scattered over the files."""
    paths = [str(Path(folder) / f"part-{i:04}.parquet") for i in range(ROWS // PARTITION)]
    for seed, path in enumerate(paths):
        cell = np.arange(seed * PARTITION, (seed + 1) * PARTITION) * 30_901_699 % ROWS  # a permutation
        data = regression_data(PARTITION, seed=seed).assign(unit=cell % UNITS, period=cell // UNITS)
        data["y"] += np.sin(data.unit) + np.cos(data.period)
        data.to_parquet(path, use_dictionary=["cluster", "period"])
    return paths


def timed(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def fit(data, formula, options):
    result = rr.OLS.from_formula(formula, data).fit(**options)
    if (
        result.nobs != data.npartitions * PARTITION
        or not (abs(result.params[-10:] - SLOPES) < 6 * result.bse[-10:]).all()
    ):
        raise SystemExit(f"The fit is wrong:\n{result}")


def peak_megabytes():
    """Of this process, so far. Linux counts in kilobytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def main(parent=None):
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        paths, rows = write(folder), []
        workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB", "local_directory": folder}
        with LocalCluster(host="127.0.0.1", dashboard_address=None, **workers) as cluster, Client(cluster):
            fit(dd.read_parquet(paths[:2]), *FITS["1,000 clusters"])  # the workers import the package
            data = dd.read_parquet(paths)
            reading = timed(lambda: data.map_partitions(lambda part: len(part)).compute())
            for name, (formula, options) in FITS.items():
                elapsed = timed(lambda: fit(data, formula, options))  # noqa: B023
                rows.append([name, duration(elapsed), f"{elapsed / reading:.1f}", f"{peak_megabytes():,.0f} MB"])
                print(*rows[-1], sep=" | ", flush=True)
    header = ["fit", "time", f"time / one read ({duration(reading)})", "the client's peak"]
    publish("dask.md", "dask", rows, header, machine("dask", "pyarrow"))


if __name__ == "__main__":
    main(*sys.argv[1:])
