"""Fit Parquet data that is larger than the workers' combined memory, and write the manual's table.

Usage: python benchmarks/parquet.py  (writes about 3.4 GB to a temporary folder)
"""

import tempfile
import time
import warnings
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster, get_worker
from timing import publish

from mlproj import ConstrainedGaussianMixture, ConstrainedLogisticRegression
from mlproj.constraints import ClassLoss, EigenvalueRatio, NonNegative

N_FILES, ROWS_PER_FILE, WORKER_MEMORY = 80, 250_000, "1GB"
COLUMNS = [f"x{column}" for column in range(20)]


def write(folder):
    rng = np.random.default_rng(0)
    centers, coef = 2 * rng.normal(size=(4, len(COLUMNS))), rng.normal(size=len(COLUMNS)) / 6
    for number in range(N_FILES):
        X = rng.normal(size=(ROWS_PER_FILE, len(COLUMNS))) + rng.choice(centers, ROWS_PER_FILE)
        table = pd.DataFrame(X, columns=COLUMNS).assign(y=X @ coef > rng.logistic(size=len(X)))
        table.to_parquet(folder / f"{number:03}.parquet", compression=None, use_dictionary=False)


def measure(label, model, table, client):
    """Count the passes as the reads of the first partition's first column."""
    reads = len(client.get_events("reads"))

    def counted(part, partition_info):
        if partition_info["number"] == 0:
            get_worker().log_event("reads", 1)
        return part

    X = table[COLUMNS].map_partitions(counted, meta=dict.fromkeys(COLUMNS, float))
    start = time.perf_counter()
    model.fit(X, table["y"])
    seconds, reads = time.perf_counter() - start, len(client.get_events("reads")) - reads
    steps = int(np.max(model.n_iter_))
    return [label, steps, reads, f"{seconds:.0f}", f"{seconds / reads:.1f}", model.result_.success]


if __name__ == "__main__":
    warnings.simplefilter("default")
    limits = [NonNegative(COLUMNS[:10]), ClassLoss(True, 0.5)]
    models = {
        "Logistic: signs, class loss": ConstrainedLogisticRegression(limits),
        "Mixture: k=4, eigenvalue ratio": ConstrainedGaussianMixture(
            4, constraints=EigenvalueRatio(2), random_state=0
        ),
    }
    settings = dict(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(memory_limit=WORKER_MEMORY, **settings) as cluster,
        Client(cluster) as client,
    ):
        write(Path(folder))
        workers, table = set(client.nthreads()), dd.read_parquet(folder)
        print(
            f"{sum(file.stat().st_size for file in Path(folder).iterdir()) / 1e9:.2f} GB of files"
        )
        rows = [measure(label, model, table, client) for label, model in models.items()]
        if set(client.nthreads()) != workers:
            raise SystemExit("A worker was restarted, so the fits did not stay within its memory.")
    header = ["Fit", "Steps", "Passes over X", "Time (s)", "Per pass (s)", "Converged"]
    publish("benchmarks.md", "parquet", header, rows)
