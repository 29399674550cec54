"""Helpers leave kernels on disk, and the process that asked does without those that fail."""

import logging
import sys
import time

import numba
import pytest

from pymc_latent.kernels.draws.driver import Store, Sweep
from pymc_latent.kernels.expression.tape import Copy
from pymc_latent.kernels.runtime import frame, helpers
from pymc_latent.kernels.runtime.supply import Supply

KERNELS = [Copy, Sweep, Store]


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(helpers, "_spare_cores", lambda: 1)


def test_a_helper_compiles_while_this_process_is_busy():
    def until_the_others_are_there(kernel):
        deadline = time.monotonic() + 120
        while any(map(frame._is_absent, KERNELS[1:])) and time.monotonic() < deadline:
            time.sleep(0.1)

    helpers.Helpers().share(KERNELS, [], until_the_others_are_there)
    assert [frame._is_absent(kernel) for kernel in KERNELS] == [True, False, False]
    assert frame._compile.__wrapped__(Store).cache_hits == 1


@pytest.mark.parametrize("script", [None, "exit 1", "echo; read line; exit 1"])
def test_nothing_waits_for_a_helper_that_fails(script, tmp_path, monkeypatch):
    python, here = tmp_path / "python", []
    if script:
        python.write_text(f"#!/bin/sh\n{script}\n")
        python.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(python))
    helpers.Helpers().share(KERNELS, [], lambda kernel: (here.append(kernel), time.sleep(0.2)))
    assert {Copy, Store} <= set(here)


def test_one_line_names_what_is_compiled_and_only_then(caplog, monkeypatch):
    monkeypatch.setattr(helpers, "_spare_cores", lambda: 0)
    compiled = []
    supply = Supply(lambda kernel: kernel is Copy, compiled.append)
    with caplog.at_level(logging.INFO, "pymc"):
        for kernels in ([Store], KERNELS, KERNELS):
            supply.provide(kernels)
    assert compiled == [Copy]
    assert caplog.messages == ["Compiling pymc_latent's kernels Copy. This happens once: they are kept on disk."]
