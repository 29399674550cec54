import contextlib
import os

import distributed
import numpy as np
import pymc as pm
import pytest

import pymc_latent as pml

DATA = {n: np.random.default_rng(n).standard_normal(n) for n in range(10, 16)}
OPTIONS = {"draws": 50, "random_seed": 3, "progressbar": False, "compute_convergence_checks": False}


@contextlib.contextmanager
def two_workers(folder, processes):
    """Over TCP, tasks and results are serialised even if the workers are threads of this process."""
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=processes,
            protocol="tcp://",
            local_directory=folder / "dask",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            **loopback,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def builder(on_build):
    """A local function travels to the workers by value, as one from a user's script does."""

    def build(y):
        on_build(y)
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("mu"), pm.InverseGamma("sigma2", 2, 2) ** 0.5, observed=y)
        return model

    return build


def assert_as_a_local_run(remote):
    local = pml.sample_many(builder(len), DATA, **OPTIONS)
    assert not remote.errors and list(remote) == list(DATA)
    for name in DATA:
        assert remote[name].posterior.equals(local[name].posterior)


def test_a_cluster_gives_the_draws_of_a_local_run(tmp_path):
    def note_the_worker(y):
        with contextlib.suppress(ValueError):  # outside a worker
            address = distributed.get_worker().address
            (tmp_path / f"built {len(y)}").write_text(address)

    with two_workers(tmp_path, processes=False) as client:
        remote = pml.sample_many(builder(note_the_worker), DATA, client=client, folder=tmp_path / "fits", **OPTIONS)
    assert len(list(tmp_path.glob("built *"))) == len(DATA)
    assert_as_a_local_run(remote)


@pytest.mark.thorough
def test_a_cluster_that_loses_a_worker_gives_the_draws_of_a_local_run(tmp_path):
    parent, mark = os.getpid(), tmp_path / "killed"

    def die_once(y):
        if len(y) == 13 and os.getpid() != parent and not mark.exists():
            mark.touch()
            os._exit(1)

    with two_workers(tmp_path, processes=True) as client:
        remote = pml.sample_many(builder(die_once), DATA, client=client, folder=tmp_path / "fits", **OPTIONS)
    assert mark.exists()
    assert_as_a_local_run(remote)


def test_a_cluster_updates_the_origins_of_a_backtest_as_a_local_run_does(tmp_path):
    def build(y):
        with contextlib.suppress(ValueError):  # outside a worker
            (tmp_path / f"built {len(y)} {id(distributed.get_worker())}").touch()
        return pml.models.local_level(y)

    options = OPTIONS | {"start": 11, "refit_every": 2}
    with two_workers(tmp_path, processes=False) as client:
        remote = pml.backtest(build, DATA[15], client=client, **options)
    assert len(list(tmp_path.glob("built *"))) == len(remote) == 4
    assert remote.equals(pml.backtest(build, DATA[15], **options))
