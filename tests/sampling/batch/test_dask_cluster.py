import os

import numpy as np
import pymc as pm
import pytest

import pymc_latent as pml

distributed = pytest.importorskip("distributed")


@pytest.mark.thorough
def test_a_cluster_that_loses_a_worker_gives_the_draws_of_a_local_run(tmp_path):
    parent, mark = os.getpid(), tmp_path / "killed"

    def build(y):
        if len(y) == 13 and os.getpid() != parent and not mark.exists():
            mark.touch()
            os._exit(1)
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("mu"), pm.InverseGamma("sigma2", 2, 2) ** 0.5, observed=y)
        return model

    data = {n: np.random.default_rng(n).standard_normal(n) for n in range(10, 16)}
    options = {"draws": 50, "random_seed": 3, "progressbar": False, "compute_convergence_checks": False}
    local = pml.sample_many(build, data, **options)
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            local_directory=tmp_path / "dask",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            **loopback,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        remote = pml.sample_many(build, data, client=client, folder=tmp_path / "fits", **options)
    assert mark.exists() and not remote.errors
    assert list(remote) == list(data)
    for name in data:
        assert remote[name].posterior.equals(local[name].posterior)
