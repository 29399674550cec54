"""Damage to a folder is named and redone, and no file is lost."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from test_sample_many import DATA, QUIET, draws, mean_model

import pymc_latent as pml
from pymc_latent.sampling.batch.fit_file import DamagedFile, read_record

TWO = {name: DATA[name] for name in "ab"}
RELEASED = sorted((Path(__file__).parents[2] / "released").glob("*/*/batch"))
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def rerun(folder, data=TWO, **options):
    return pml.sample_many(mean_model, data, folder=folder, cores=1, **QUIET | options)


def contents(folder):
    return sorted(file.read_bytes() for file in folder.rglob("*") if file.is_file())


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return draws(rerun(folder := tmp_path_factory.mktemp("fits"))), folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original[1], tmp_path / "fits")


def flipped(stored, at):
    return stored[:at] + bytes([stored[at] ^ 1]) + stored[at + 1 :]


DAMAGE = {
    "zeroed block": lambda stored: stored[:-5000] + bytes(4096) + stored[-904:],
    "zeroed end": lambda stored: stored[:-4096] + bytes(4096),
    "flipped byte": lambda stored: flipped(stored, len(stored) // 2),
    "half": lambda stored: stored[: len(stored) // 2],
    "no checksum": lambda stored: stored[: stored.rindex(b"\npymc_latent")],
    "empty": lambda stored: b"",
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_fit_is_named_redone_and_kept(original, folder, kind):
    opened, file = pml.load_many(folder), next(folder.glob("a-*"))
    file.write_bytes(damaged := DAMAGE[kind](file.read_bytes()))
    with pytest.raises(ValueError, match="'a' is damaged"):
        opened["a"]
    with pytest.warns(UserWarning, match=file.name):
        loaded = pml.load_many(folder)
    assert list(loaded) == ["b"] and list(loaded.errors) == ["a"]
    with pytest.warns(UserWarning, match=f"{file.name}.*1 of 1 were redone.*kept in"):
        assert draws(rerun(folder)) == original[0]
    assert next(folder.glob(f"damaged-*/{file.name}")).read_bytes() == damaged
    assert draws(rerun(folder)) == original[0]


def test_a_flipped_bit_is_noticed_anywhere(folder):
    stored = (file := next(folder.glob("a-*"))).read_bytes()
    for at in [*range(0, len(stored), 211), *range(len(stored) - 100, len(stored))]:
        file.write_bytes(flipped(stored, at))
        with pytest.raises(DamagedFile):
            read_record(file)


@pytest.mark.parametrize("swap", [True, False])
def test_files_under_other_names_are_not_taken_for_those_fits(original, folder, swap):
    a, b = sorted(folder.glob("*.nc"))
    moved = a.rename(folder / "mine.nc")
    if swap:
        b.rename(a), moved.rename(b)
    before = contents(folder)
    with pytest.warns(UserWarning, match="holds the fit of 'b'" if swap else "renamed to mine.nc"):
        assert list(pml.load_many(folder).errors) == (["a", "b"] if swap else ["a"])
    with pytest.warns(UserWarning, match="were damaged: 'a'"):
        assert draws(rerun(folder)) == original[0]
    assert set(before) <= set(contents(folder))
    assert draws(pml.load_many(folder)) == original[0]


def test_a_damaged_manifest_is_written_again_with_its_seed_and_nothing_is_refitted(original, folder):
    stored = (manifest := folder / "pymc_latent.json").read_bytes()
    later_format = stored.replace(b'"format": 1', b'"format": 3')
    for damaged in [None, b"", b"\xff", b"[]", later_format, *(flipped(stored, at) for at in (3, 11, 25, 48, -5))]:
        manifest.unlink() if damaged is None else manifest.write_bytes(damaged)
        before = contents(folder)
        with pytest.warns(UserWarning, match="pymc_latent.json is (damaged|missing)"):
            assert list(pml.load_many(folder)) == ["a", "b"]
            rerun(folder)
        assert contents(folder) == sorted([*before, stored])


def test_fits_with_other_fingerprints_are_kept_with_one_warning_and_refitted_once(folder):
    before = contents(folder)
    for thin in (2, 3):
        with pytest.warns(UserWarning, match="2 of 2 series were fitted again.*superseded-") as seen:
            rerun(folder, thin=thin)
        assert len(seen) == 1
    after = contents(folder)
    assert len(after) == len(before) + 4 and set(before) < set(after)
    rerun(folder, thin=np.int8(3))
    assert contents(folder) == after


@pytest.mark.parametrize("released", RELEASED, ids=lambda path: path.parent.name)
def test_a_released_folder_opens_and_keeps_its_files_through_a_rerun(released, tmp_path):
    folder = shutil.copytree(released, tmp_path / "fits")
    assert [fit.posterior.sizes["draw"] for fit in pml.load_many(folder).values()] == [10, 10]
    late = next(folder.glob("late-*"))
    late.write_bytes(late.read_bytes()[:-100])
    before = contents(folder)
    with pytest.warns(UserWarning, match="damaged: 'late'|1 of 2 series were fitted again") as seen:
        rerun(folder, {"early": DATA["a"], "late": DATA["b"]})
    assert len(seen) == 2 and set(before) < set(contents(folder))
