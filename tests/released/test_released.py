"""What a release offered and stored still works.

Each folder here is named after a released commit. `api.json` lists its public names and their arguments, and
`pymc5/` and `pymc6/` hold files that it wrote under each PyMC line, from the models below. Never write them again.
"""

import inspect
import json
import operator
import shutil
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pytest

import pymc_latent as pml
from pymc_latent._compat import PYMC6, to_groups
from pymc_latent.models import _defaults

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/api.json"))
LINES = ["pymc5", "pymc6"]
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def returns():
    return 100 * np.diff(np.log(pml.datasets.load("oil").iloc[:, 0].to_numpy()))[-100:]


def growth():
    return (400 * np.log(pml.datasets.load("us_macro")[["realgdp", "realcons", "realinv"]]).diff()).iloc[-60:]


MODELS = {
    "structural": lambda: pml.models.structural(np.log(pml.datasets.load("uk_gas").iloc[:, 0]), seasonal=4),
    "volatility": lambda: pml.models.stochastic_volatility(returns()),
    "var": lambda: pml.models.var(growth(), 2),
    "var_volatility": lambda: pml.models.var(growth(), 1, volatility=True),
    "factor_volatility": lambda: pml.models.factor_volatility(growth()),
    "switching": lambda: pml.models.markov_switching(growth()["realgdp"]),
    "counts": lambda: pml.models.structural(pml.datasets.load("lynx")["lynx"].iloc[:40], family="negative_binomial"),
}


def parameters(offered):
    """A class is listed by its constructor, and a distribution by its `dist`."""
    function = getattr(offered, "dist", offered.__init__) if inspect.isclass(offered) else offered
    return inspect.signature(function).parameters


def assert_whole(result, file):
    """Every array that HDF5 finds in the file is in the result, with the same numbers."""
    groups = to_groups(result)
    with h5py.File(file) as stored:
        assert groups.keys() == stored.keys()
        for name, group in groups.items():
            for key, array in stored[name].items():
                assert group[key].shape == array.shape
                if array.dtype.kind == "f" and key in group.data_vars:
                    np.testing.assert_array_equal(group[key], array)
    assert result.posterior.attrs["pymc_latent_version"]


def test_every_name_takes_its_arguments_as_before(release):
    for name, before in json.loads((release / "api.json").read_text()).items():
        offered = operator.attrgetter(name)(pml)
        if before is None:
            continue
        now = parameters(offered)
        kinds = [[argument, parameter.kind.name] for argument, parameter in now.items()]
        assert not [entry for entry in before if entry not in kinds], name
        positional = [entry for entry in before if entry[1] in POSITIONAL]
        assert kinds[: len(positional)] == positional, name
        added = [parameter for argument, parameter in now.items() if argument not in dict(before)]
        assert all(p.default is not p.empty or p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in added), name


@pytest.mark.parametrize("line", LINES)
def test_each_result_opens_whole_and_forecasts_or_is_summarised(release, line):
    for file in (release / line).glob("*.nc"):
        result = az.from_netcdf(file)
        assert_whole(result, file)
        if file.stem == "impact":
            assert np.isfinite(pml.impact_summary(result).to_numpy(float)).any()
            continue
        future = pml.forecast(result, 3, model=MODELS[file.stem](), random_seed=1).predictions["y"]
        assert future.shape[:3] == (result.posterior.sizes["chain"], result.posterior.sizes["draw"], 3), file
        assert np.isfinite(future).all(), file


@pytest.mark.parametrize("refit", [True, False])
def test_a_result_is_updated_with_its_model_and_then_stands_alone(release, refit):
    result = az.from_netcdf(release / LINES[PYMC6] / "volatility.nc")
    with pytest.raises(ValueError, match="`model=`"):
        pml.update(result, 0.5, refit=refit)
    options = {"draws": 5, "tune": 5, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    new = pml.update(result, 0.5, model=MODELS["volatility"](), refit=refit, **options)
    assert new.observed_data["y"][-1] == 0.5 and new.posterior["h"].shape[-1] == len(returns()) + 1
    assert np.isfinite(pml.forecast(new, 2).predictions["y"]).all()


@pytest.mark.parametrize("line", LINES)
def test_a_batch_opens_whole_and_forecasts(release, line):
    folder = release / line / "batch"
    fits = pml.load_many(folder)
    assert list(fits) == ["early", "late"]
    for name, y in zip(fits, np.split(returns(), 2), strict=True):
        assert_whole(fits[name], *folder.glob(f"{name}-*.nc"))
        assert np.isfinite(pml.forecast(fits[name], 2, model=pml.models.ar(y), random_seed=1).predictions["y"]).all()


@pytest.fixture
def rounding_as_written(release, monkeypatch):
    """A default prior comes from least squares, whose last bits depend on the processor and enter a fingerprint."""
    late = 4.4863193019483845 if (release.name, LINES[PYMC6]) == ("e0fca0e", "pymc6") else 4.486319301948383
    written, computed = [1.131903844208452, late], _defaults.noise_variance

    def noise_variance(*args, **kwargs):
        here = computed(*args, **kwargs)
        return next((there for there in written if abs(here - there) <= 16 * np.spacing(there)), here)

    monkeypatch.setattr(_defaults, "noise_variance", noise_variance)


def test_a_batch_resumes_without_fitting_again(release, tmp_path, rounding_as_written):
    folder = shutil.copytree(release / LINES[PYMC6] / "batch", tmp_path / "batch")
    y, stored = returns(), {file: file.read_bytes() for file in folder.iterdir()}
    options = {"draws": 10, "random_seed": 1, "compute_convergence_checks": False, "progressbar": False}
    fits = pml.sample_many(pml.models.ar, {"early": y[:50], "late": y[50:], "new": y}, folder=folder, **options)
    assert list(fits) == ["early", "late", "new"]
    assert [file.name for file, contents in stored.items() if file.read_bytes() != contents] == []
