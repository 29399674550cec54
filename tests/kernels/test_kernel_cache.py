"""A damaged cache file costs one compilation, and is then whole again."""

import functools

import numba
import numpy as np
import pytest

from pymc_latent.kernels.expression.tape import Copy
from pymc_latent.kernels.runtime import frame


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
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(frame, "_compile", functools.cache(frame._compile.__wrapped__))
    assert not comes_from_disk()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    for name, damage in DAMAGE.items():
        file.write_bytes(damage(file.read_bytes()))
        assert not comes_from_disk(), name
        assert comes_from_disk(), name
