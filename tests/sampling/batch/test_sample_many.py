import _thread
import gc
import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.compile.ops import wrap_py
from pytensor.graph.basic import Apply

import pymc_latent as pml
from pymc_latent.sampling.batch.fingerprint import fingerprint
from pymc_latent.sampling.batch.fit import Brake

QUIET = {"draws": 30, "tune": 10, "progressbar": False, "compute_convergence_checks": False}
DATA = {name: np.random.default_rng(k).standard_normal(12) for k, name in enumerate("abcd")}


def mean_model(y, scale=10.0):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, scale), 1, observed=y)
    return model


def draws(fits):
    return {name: fit.posterior["mu"].to_numpy().tolist() for name, fit in fits.items()}


def stamps(folder):
    return {file.name[0]: (file.stat().st_ino, file.stat().st_mtime_ns) for file in folder.glob("*.nc")}


def test_each_fit_is_that_of_sample_with_the_seed_that_it_records(tmp_path):
    frame = pd.DataFrame(DATA, pd.date_range("2020", periods=12))[["a", "b"]]
    fits = pml.sample_many(pml.models.local_level, frame, folder=tmp_path, thin=2, cores=2, **QUIET)
    found = fits["b"]
    seed = int(found.posterior.attrs["random_seed"])
    expected = pml.sample(model=pml.models.local_level(frame["b"]), random_seed=seed, chains=2, thin=2, **QUIET)
    assert type(found) is type(expected)
    for group in ("posterior", "sample_stats", "observed_data"):
        assert getattr(found, group).equals(getattr(expected, group))
    assert az.from_netcdf(next(tmp_path.glob("b-*.nc"))).posterior.equals(expected.posterior)


def test_draws_depend_on_the_name_and_not_on_order_company_or_cores():
    data = DATA | {"twin": DATA["a"]}
    every = draws(pml.sample_many(mean_model, data, cores=1, random_seed=1, **QUIET))
    some = draws(pml.sample_many(mean_model, {k: data[k] for k in "dca"}, cores=3, random_seed=1, **QUIET))
    assert list(some.items()) == [(name, every[name]) for name in "dca"]
    assert every["twin"] != every["a"]
    assert draws(pml.sample_many(mean_model, {"a": data["a"]}, random_seed=2, **QUIET))["a"] != every["a"]


def test_a_model_that_needs_pymc_steps_is_fitted_too():
    def build(y):
        with pm.Model() as model:
            pm.Normal("y", pm.DiscreteWeibull("mu", 0.9, 1), 1, observed=y)
        return model

    fits = pml.sample_many(build, {"a": DATA["a"] + 3}, random_seed=0, **QUIET | {"tune": 100})
    assert np.median(fits["a"].posterior["mu"]) == 3


@pytest.mark.filterwarnings("ignore:Stored fits were damaged", "ignore:.*were fitted again")
def test_a_rerun_fits_only_what_is_missing_damaged_or_changed(tmp_path):
    def refitted(build=mean_model, data=DATA, **options):
        before = stamps(tmp_path)
        fits = pml.sample_many(build, data, folder=tmp_path, **QUIET | options)
        assert list(fits) == list(data)
        return "".join(sorted(name for name, stamp in stamps(tmp_path).items() if before.get(name) != stamp))

    assert refitted() == "abcd"
    first = draws(pml.load_many(tmp_path))
    assert refitted(lambda y: mean_model(y)) == ""
    next(tmp_path.glob("a-*")).unlink()
    next(tmp_path.glob("c-*")).write_bytes(b"cut short")
    assert refitted() == "ac"
    assert draws(pml.load_many(tmp_path)) == first
    assert refitted(data=DATA | {"b": DATA["b"] + 1e-12}) == "b"
    one = {"a": DATA["a"]}
    assert refitted(data=one, thin=2) == "a"
    assert refitted(data=one, thin=2, random_seed=5) == "a"
    assert refitted(lambda y: mean_model(y, 11.0), one, thin=2, random_seed=5) == "a"


def variants():
    """Models that differ in one thing each."""

    def model(mean=lambda: pm.Normal("x"), data=1.0, label="a"):
        with pm.Model(coords={"row": [label]}) as built:
            pm.Normal("y", mean() * pm.Data("weight", data), observed=[0.5], dims="row")
        return built

    def custom(scale):
        return pm.CustomDist("x", logp=lambda value: -scale * value**2)

    def black_box(power):
        return wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])(lambda x: x**power)(pm.Normal("x"))

    def pair(order):
        a, b = pm.Normal("a"), pm.Normal("b")
        return a - b if order else b - a

    means = [
        lambda: pm.Normal("z"),
        lambda: pm.Laplace("x", 0, 1),
        lambda: pm.Normal("x", initval=0.1),
        lambda: pm.Normal("x", transform=pm.distributions.transforms.Interval(-1, 1)),
        lambda: pm.Normal("x", transform=pm.distributions.transforms.Interval(-1, 2)),
        lambda: pt.exp(pm.Normal("x")),
        lambda: pt.sin(pm.Normal("x")),
        lambda: pm.Normal("x", shape=2)[0],
        lambda: pm.Normal("x", shape=2)[1],
        lambda: pm.Normal("x", shape=2).sum(),
        lambda: pm.Normal("x", shape=2).prod(),
        lambda: pm.Truncated("x", pm.Laplace.dist(0, 1), lower=0),
        lambda: pm.Truncated("x", pm.Logistic.dist(0, 1), lower=0),
        lambda: pm.AR("x", [0.5, 0.2], init_dist=pm.Normal.dist(), steps=3)[0],
        lambda: pm.AR("x", [0.5, 0.2], init_dist=pm.Normal.dist(), steps=3, constant=True)[0],
        *(lambda f=f, k=k: f(k) for f in (custom, black_box, pair) for k in (0, 2)),
    ]
    factories = [pml.models.stochastic_volatility(DATA["a"]), pml.models.structural(DATA["a"], seasonal=3)]
    return [model(), model(data=2.0), model(label="b"), *map(model, means), *factories]


def test_fingerprints_tell_models_apart_and_are_the_same_in_another_process():
    models = variants()
    pml.sample(model=models[-1], cores=1, **QUIET)  # use leaves no mark
    found = [fingerprint(model, {}) for model in models]
    assert len(set(found)) == len(found)
    code = "from test_sample_many import *; print(*(fingerprint(m, {}) for m in variants()))"
    places = os.pathsep.join([str(Path(__file__).parent), str(Path(pml.__file__).parents[1])])
    env = os.environ | {"PYTHONPATH": places, "PYTHONHASHSEED": "123"}
    other = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True, check=True)
    assert other.stdout.split() == found


def test_a_bad_series_is_reported_and_loses_nothing(tmp_path):
    pml.sample_many(mean_model, {"b": DATA["b"]}, folder=tmp_path, **QUIET)
    with pytest.warns(UserWarning, match="1 of 4 series failed.*'b'"):
        fits = pml.sample_many(mean_model, DATA | {"b": np.r_[1, np.inf]}, folder=tmp_path, **QUIET)
    assert list(fits) == ["a", "c", "d"]
    assert "inf at position 1" in fits.errors["b"]
    assert list(pml.load_many(tmp_path)) == list("abcd")


def test_warnings_are_kept_by_series_and_survive_a_rerun(tmp_path):
    options = QUIET | {"compute_convergence_checks": True, "folder": tmp_path}
    for _ in range(2):
        with pytest.warns(UserWarning, match="1 of 1 series gave warnings"):
            fits = pml.sample_many(mean_model, {"a": DATA["a"]}, **options)
        assert "too few" in fits.warnings["a"][0]


def test_names_stay_inside_the_folder_and_apart_where_case_is_ignored(tmp_path):
    names = ["../up", "a/b", "A/B", "", "CON", "é\0" * 300, ("x", 1), pd.Timestamp("2020-01-01")]
    data = {name: np.full(3, 10.0 * k) for k, name in enumerate(names)}
    fits = pml.sample_many(mean_model, data, folder=tmp_path / "out", **QUIET)
    files = list(tmp_path.rglob("*.nc"))
    assert {file.parent for file in files} == {tmp_path / "out"}
    assert len({file.name.casefold() for file in files}) == len(names)
    assert [fits[name].observed_data["y"].to_numpy()[0] for name in names] == [y[0] for y in data.values()]
    assert set(names[:6]) < set(pml.load_many(tmp_path / "out"))
    with pytest.raises(ValueError, match="read the same"):
        pml.sample_many(mean_model, {1: DATA["a"], "1": DATA["b"]})


@pytest.mark.parametrize(
    "labels",
    [pd.period_range("2020", periods=2, freq="Q"), pd.date_range("2020", periods=2, tz="Asia/Tokyo")],
)
def test_labels_that_netcdf_lacks_are_stored_as_dates(tmp_path, labels):
    def build(y):
        with pm.Model(coords={"time": labels}) as model:
            pm.Normal("y", pm.Normal("mu", dims="time"), observed=y, dims="time")
        return model

    fits = pml.sample_many(build, {"a": [1.0, 2.0]}, folder=tmp_path, **QUIET)
    assert fits["a"].posterior["time"].dtype.kind == "M"


def test_ctrl_c_keeps_the_finished_fits_and_a_rerun_does_the_rest(tmp_path, monkeypatch, ctrl_c):
    released, pull = threading.Event(), Brake.pull
    monkeypatch.setattr(Brake, "pull", lambda brake: (pull(brake), released.set()))

    def build(y):
        if y is DATA["c"]:
            _thread.interrupt_main()
            released.wait(60)
        return mean_model(y)

    options = QUIET | {"folder": tmp_path, "cores": 1, "random_seed": 0}
    with pytest.warns(UserWarning, match="interrupted: these are 2 of 4"):
        fits = pml.sample_many(build, DATA, **options)
    before = stamps(tmp_path)
    assert list(fits) == sorted(before) == ["a", "b"]
    assert len(pml.sample_many(mean_model, DATA, **options)) == 4
    assert before.items() < stamps(tmp_path).items()


def test_a_write_that_fails_leaves_the_earlier_fit_whole(tmp_path, monkeypatch):
    before = draws(pml.sample_many(mean_model, {"a": DATA["a"]}, folder=tmp_path, **QUIET))

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        pml.sample_many(mean_model, {"a": DATA["b"]}, folder=tmp_path, **QUIET)
    assert draws(pml.load_many(tmp_path)) == before
    assert len(list(tmp_path.iterdir())) == 2


def test_a_folder_of_format_1_opens_and_a_later_format_is_refused(tmp_path):
    (tmp_path / "pymc_latent.json").write_text('{"format": 1, "seed": 7}')
    tree = xr.DataTree.from_dict({"posterior": xr.Dataset({"mu": (("chain", "draw"), [[1.0, 2.0]])})})
    tree.attrs["pymc_latent_fit"] = json.dumps({"name": "a", "fingerprint": "0", "warnings": ["slow"]})
    tree.to_netcdf(tmp_path / "a-ca978112ca1bbdcafac2.nc", engine="h5netcdf")
    fits = pml.load_many(tmp_path)
    assert draws(fits) == {"a": [[1.0, 2.0]]} and fits.warnings == {"a": ["slow"]}
    (tmp_path / "pymc_latent.json").write_text('{"format": 2}')
    with pytest.raises(ValueError, match="format 2"):
        pml.sample_many(mean_model, DATA, folder=tmp_path)
    with pytest.raises(FileNotFoundError, match="not a folder of"):
        pml.load_many(tmp_path / "elsewhere")


def test_a_batch_takes_the_tuning_that_its_warnings_advise():
    def build(y):
        with pm.Model() as model:
            pm.Logistic("y", pm.Logistic("mu", shape=12).cumsum(), 1, observed=y)
        return model

    def stats(**tuning):
        return pml.sample_many(build, {"a": DATA["a"]}, random_seed=0, **QUIET | {"tune": 200} | tuning)[
            "a"
        ].sample_stats

    usual = stats()
    assert stats(target_accept=0.99)["step_size"].mean() < usual["step_size"].mean()
    assert stats(max_treedepth=1)["tree_depth"].max() == 1 < usual["tree_depth"].max()


def test_no_graph_of_a_finished_series_stays_in_memory(tmp_path):
    def nodes_after(lengths):
        data = {n: np.random.default_rng(n).standard_normal(n) for n in lengths}
        assert len(pml.sample_many(pml.models.local_level, data, folder=tmp_path, cores=1, **QUIET)) == len(data)
        gc.collect()
        return sum(type(held) is Apply for held in gc.get_objects())

    once_cached = nodes_after([30, 31])
    assert nodes_after([32, 33, 34]) <= once_cached
