"""Numba's internals are used in one folder only, and kernels still run if those that only save time have changed."""

import logging
import sys
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from numba.core import caching, ccallback, codegen

from pymc_latent.kernels.runtime import frame, helpers, lanes, routines
from pymc_latent.kernels.runtime.frame import OK, Frame, Matrix, Vector, reduction, routine
from tests.test_layers import MODULES, imports


def test_only_the_runtime_imports_numba_or_llvmlite():
    users = {module for module in MODULES for name in imports(module) if name.startswith(("numba", "llvmlite"))}
    assert {module.rpartition(".")[0] for module in users} == {"kernels.runtime"}


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """A kernel with routines of each kind, none of them yet compiled in this process or on disk."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(helpers, "_spare_cores", lambda: 0)
    monkeypatch.setattr(frame, "_SUPPLY", frame.Supply(frame._is_absent, frame._compile))
    monkeypatch.setattr("pymc_latent.kernels.runtime.supply._COMMON", ())

    @routine
    def row(A: Matrix, i: int) -> Vector:
        return A[i]

    @reduction
    def total(x: Vector) -> float:
        result = 0.0
        for k in range(x.size):
            result += x[k]
        return result

    @routine
    def summarise(A: Matrix, out: Vector) -> None:
        for i in range(out.size):
            out[i] = lanes.inner(row(A, i), row(A, i)) / total(row(A, i))

    monkeypatch.setitem(globals(), "_summarise", summarise)

    class Summarise(Frame):
        A: Matrix
        out: Vector

        def run(self):
            _summarise(self.A, self.out)  # noqa: F821
            return OK

    return Summarise


def assert_right(kernel):
    A, out = np.arange(3.0 * lanes.LANES).reshape(3, -1), np.zeros(3)
    A[1] = np.resize([1, -1], lanes.LANES)  # a division by zero gives infinity, as in NumPy
    assert kernel(A=A, out=out)() == OK
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(out, (A**2).sum(1) / A.sum(1), rtol=1e-14)


@pytest.fixture
def compiled_in_full(monkeypatch):
    """The names of the routines that are given to `numba.njit`."""
    names = set()

    def noted(**options):
        return lambda function: names.add(function.__name__) or numba.njit(**options)(function)

    monkeypatch.setattr(routines, "numba", SimpleNamespace(njit=noted))
    return names


def test_the_installed_numba_needs_no_fallback(kernel, compiled_in_full, tmp_path):
    assert_right(kernel)
    assert not compiled_in_full
    assert list(tmp_path.rglob("*.nbc"))


@pytest.mark.parametrize("change", ["removed", "takes other arguments"])
def test_routines_are_compiled_in_full_if_numbas_code_library_has_changed(
    change, kernel, compiled_in_full, monkeypatch
):
    if change == "removed":
        monkeypatch.delattr(codegen, "JITCodeLibrary")
    else:
        monkeypatch.setattr(codegen, "JITCodeLibrary", object)
    assert_right(kernel)
    assert compiled_in_full >= {"row", "total", "summarise"}


@pytest.mark.parametrize(
    ("owner", "name"),
    [(caching, "IndexDataCacheFile"), (caching.IndexDataCacheFile, "_dump"), (ccallback, "CFunc")],
    ids=["a base class", "a method", "the compiler's class"],
)
def test_kernels_are_not_kept_on_disk_if_numbas_cache_has_changed(owner, name, kernel, tmp_path, monkeypatch, caplog):
    from pymc_latent.kernels.runtime import cache

    if owner is ccallback:  # Numba's own code still needs it
        monkeypatch.setattr(cache, name, object)
    else:
        monkeypatch.delattr(owner, name)
    if owner is caching:
        monkeypatch.delitem(sys.modules, cache.__name__)
    with caplog.at_level(logging.INFO, "pymc"):
        assert_right(kernel)
    assert not list(tmp_path.rglob("*.nbc"))
    assert "Summarise, which cannot be kept on disk" in caplog.text


def test_a_fault_in_a_routine_is_raised_through_the_fallbacks(kernel, compiled_in_full, monkeypatch):
    @routine
    def faulty(A: Matrix, out: Vector) -> None:
        out[0] = A.no_such_attribute

    monkeypatch.setitem(globals(), "_summarise", faulty)
    with pytest.raises(numba.TypingError, match="no_such_attribute"):
        assert_right(kernel)
    assert not compiled_in_full
