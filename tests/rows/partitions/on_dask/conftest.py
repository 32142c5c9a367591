import os
import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
from dask import delayed
from distributed import Client, LocalCluster, get_worker

from mlproj._rows.partitions import _dask

SHARES = [0, 0, 0.02, 0.4, 0.4, 0.45, 1, 1]


@pytest.fixture
def split():
    """Turn data into a Dask collection with uneven partitions, of which three are empty."""

    def collection(data):
        edges = (np.array(SHARES) * len(data)).astype(int)
        if isinstance(data, np.ndarray):
            return da.from_array(data, chunks=(tuple(np.diff(edges)), *data.shape[1:]))
        parts = [data.iloc[start:stop] for start, stop in zip(edges, edges[1:], strict=False)]
        return dd.from_delayed([delayed(part) for part in parts], meta=data.iloc[:0])

    return collection


@pytest.fixture(scope="package")
def cluster():
    settings = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=50)
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **settings) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    cluster.scale(2)
    with Client(cluster) as client:
        client.wait_for_workers(2)
        yield client


@pytest.fixture
def stop_a_worker(client, monkeypatch):
    """Make one of the two worker processes die inside a task of the given pass."""

    def arrange(number):
        victim, passes, plain = min(client.nthreads()), [], _dask.DaskPartitions.sum

        def die_there(part):
            if get_worker().address == victim:
                os._exit(1)
            return part

        def summing(self, function, *arguments):
            passes.append(function)
            return plain(
                self.map(die_there) if len(passes) >= number else self, function, *arguments
            )

        monkeypatch.setattr(_dask.DaskPartitions, "sum", summing)
        return lambda: victim not in client.nthreads()

    return arrange


@pytest.fixture
def returned_sizes(monkeypatch):
    """Record the pickled size of whatever a pass brings back from the partitions."""
    sizes = []

    def recording(plain):
        def method(self, *arguments):
            result = plain(self, *arguments)
            sizes.append(len(pickle.dumps(result)))
            return result

        return method

    for name in ("sum", "collect"):
        plain = getattr(_dask.DaskPartitions, name)
        monkeypatch.setattr(_dask.DaskPartitions, name, recording(plain))
    return sizes
