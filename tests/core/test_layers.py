"""Imports point down only."""

import ast
from pathlib import Path

import pytest

import pymc_latent

ROOT = Path(pymc_latent.__file__).parent
LAYERS = [
    "kernels",
    "_compat",
    "data",
    "montecarlo",
    "distributions",
    "structure",
    "steps",
    "sampling",
    "datasets",
    "models",
    "results",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in ROOT.glob("*/*.py")} == set(LAYERS) - {"_compat"}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_below(layer):
    allowed = {"_version", *LAYERS[: LAYERS.index(layer) + 1]}
    for path in [*ROOT.glob(f"{layer}/*.py"), *ROOT.glob(f"{layer}.py")]:
        for parts in (name.split(".") for name in imports(path)):
            assert parts[0] != "pymc_latent" or parts[1] in allowed, f"{path.name} imports {'.'.join(parts)}"
            if parts[0] in ("pymc", "pytensor"):
                assert layer != "kernels", f"{path.name} imports {parts[0]}"
                assert layer == "_compat" or not any(part.startswith("_") for part in parts), path.name
