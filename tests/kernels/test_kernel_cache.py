"""A damaged cache file costs one compilation, and is then whole again."""

import errno
import functools
import os

import numba
import numpy as np
import pytest

from pymc_latent.kernels.expression.tape import Copy
from pymc_latent.kernels.runtime import cache, frame


def flip_a_byte(share):
    def damage(stored):
        at = int(share * len(stored))
        return stored[:at] + bytes([stored[at] ^ 1]) + stored[at + 1 :]

    return damage


DAMAGE = {
    "empty": lambda stored: b"",
    "one byte": lambda stored: stored[:1],
    "half": lambda stored: stored[: len(stored) // 2],
    "all but a byte": lambda stored: stored[:-1],
    "zeros": lambda stored: bytes(len(stored)),
    "noise": lambda stored: np.random.default_rng(0).bytes(len(stored)),
    "a bit near the start": flip_a_byte(0.05),
    "a bit in the middle": flip_a_byte(0.5),
}


def comes_from_disk():
    """Run a kernel as a new process would."""
    frame._compile.cache_clear()
    memory = np.array([3.0, 0.0])
    Copy(source=np.array([0]), target=np.array([1]))(memory=memory)
    assert memory[1] == 3
    return frame._compile(Copy).cache_hits == 1


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_file_is_compiled_again_and_mended(suffix, tmp_path, monkeypatch):
    comes_from_disk()  # the first use in a process may start helpers, which must not write to this folder
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(frame, "_compile", functools.cache(frame._compile.__wrapped__))
    assert not comes_from_disk()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    for name, damage in DAMAGE.items():
        file.write_bytes(damage(file.read_bytes()))
        assert not comes_from_disk(), name
        assert comes_from_disk(), name


def cache_files(folder, release):
    return cache._CheckedFiles(str(folder), "kernel", source_stamp=release)


@pytest.mark.parametrize("failing", ["nbi", "nbc"])
def test_a_failed_write_after_an_upgrade_never_serves_the_other_release(failing, tmp_path, monkeypatch):
    cache_files(tmp_path, "old").save("signature", "old code")
    replace = os.replace

    def full_disk(source, target):
        if target.endswith(failing):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full_disk)
        cache_files(tmp_path, "new").save("signature", "new code")
    assert cache_files(tmp_path, "new").load("signature") is None
    assert cache_files(tmp_path, "old").load("signature") in (None, "old code")
    cache_files(tmp_path, "new").save("signature", "new code")
    assert cache_files(tmp_path, "new").load("signature") == "new code"


@pytest.mark.parametrize(("release", "signature"), [("theirs", "same"), ("same", "theirs")])
def test_code_that_a_concurrent_writer_left_under_the_same_name_is_not_loaded(release, signature, tmp_path):
    cache_files(tmp_path, release).save(signature, "their code")
    (code,), (index,) = tmp_path.glob("*.nbc"), tmp_path.glob("*.nbi")
    theirs = code.read_bytes()
    index.unlink()  # both writers saw an empty folder
    cache_files(tmp_path, "same").save("same", "our code")
    assert cache_files(tmp_path, "same").load("same") == "our code"
    code.write_bytes(theirs)
    assert cache_files(tmp_path, "same").load("same") is None


def test_a_signature_whose_class_has_been_renamed_does_not_spoil_the_index(tmp_path, monkeypatch):
    cache_files(tmp_path, "same").save(frame.Status.OK, "old code")
    monkeypatch.delattr(frame, "Status")
    cache_files(tmp_path, "same").save("signature", "new code")
    assert cache_files(tmp_path, "same").load("signature") == "new code"
