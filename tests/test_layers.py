"""Imports point down only, at every depth, and a folder's listing stays short enough to read."""

import ast
import graphlib
from collections import defaultdict
from pathlib import Path

import pytest

import pymc_latent

ROOT = Path(pymc_latent.__file__).parent
# From the bottom up. A module belongs to the longest of these that its name begins with.
LAYERS = [
    "_version",
    "limits",
    "kernels",
    "kernels.runtime",
    "kernels.rank",
    "kernels.expression",
    "kernels.linalg",
    "kernels.filters",
    "kernels.sequential",
    "kernels.moves",
    "kernels.draws",
    "_compat",
    "_threads",
    "data",
    "montecarlo",
    "distributions",
    "graph",
    "terms",
    "augmentations",
    "reading.caches",
    "reading",
    "storing",
    "blocks",
    "blocks.precision",
    "blocks.gaussian",
    "blocks.shrinkage",
    "blocks.multivariate",
    "blocks.conditionals",
    "sweep",
    "sweep.discrete",
    "sweep.starts",
    "steps",
    "chains",
    "sampling.planning",
    "sampling",
    "sampling.batch",
    "datasets",
    "models",
    "results",
    "results.smoothing",
    "results.time",
    "results.linear",
    "results.svar",
    "results.multivariate",
    "results.evidence",
    "results.filtering",
    "results.scenarios",
    "results.identification",
    "results.forecast",
    "results.updating",
    "results.tables",
    "results.nowcasting",
    "results.backtest",
    "results.impact",
    "results.plots",
]
MOST_MODULES = 15
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}


def layer_of(module):
    return max((layer for layer in LAYERS if f"{module}.".startswith(f"{layer}.")), key=len)


def imports(module):
    return imports_in(MODULES[module])


def imports_in(path):
    """Every name that a file imports, in a function or for type checking too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def ours(module):
    names = [name.removeprefix("pymc_latent.") for name in imports(module) if name.startswith("pymc_latent")]
    return {name if name in MODULES else name.rpartition(".")[0] for name in names}


def test_every_folder_is_a_layer_and_is_short():
    folders = {module for module, path in MODULES.items() if path.name == "__init__.py"}
    public = {folder for folder in folders if "._" not in folder}  # a private one is a part of its parent
    assert public == {layer for layer in LAYERS if (ROOT / layer.replace(".", "/")).is_dir()}
    for folder in folders:
        assert len(list(MODULES[folder].parent.glob("*.py"))) - 1 <= MOST_MODULES, folder


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_below(layer):
    modules = [module for module in MODULES if layer_of(module) == layer]
    assert modules
    for module in modules:
        for other in ours(module):
            assert LAYERS.index(layer_of(other)) <= LAYERS.index(layer), f"{module} imports {other}"
        for parts in (name.split(".") for name in imports(module)):
            if parts[0] in ("pymc", "pytensor"):
                assert not layer.startswith("kernels"), f"{module} imports {parts[0]}"
                assert layer == "_compat" or not any(part.startswith("_") for part in parts), module


def test_there_is_no_circle_of_imports():
    order = graphlib.TopologicalSorter({module: ours(module) for module in MODULES}).static_order()
    assert set(order) == set(MODULES)


def test_kernels_import_each_other_in_the_form_that_their_cache_follows():
    for module in (module for module in MODULES if module.startswith("kernels")):
        whole = [name for name in imports(module) if name.removeprefix("pymc_latent.") in MODULES]
        assert not whole, f"{module} must import names from {whole}, or their changes will leave it stale"


@pytest.mark.parametrize(("folder", "barred"), [("benchmarks", {"tests"}), ("cases", {"tests", "benchmarks"})])
def test_benchmarks_import_nothing_from_the_tests(folder, barred):
    paths = list((Path(__file__).parents[1] / folder).rglob("*.py"))
    assert paths
    for path in paths:
        assert barred.isdisjoint(name.partition(".")[0] for name in imports_in(path)), path


def test_no_two_internal_classes_share_a_name():
    homes = defaultdict(list)
    for module, path in MODULES.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(module)
    shared = {name: sorted(modules) for name, modules in homes.items() if len(modules) > 1}
    # Both of these are public: `pml.MarkovChain` and `pml.montecarlo.MarkovChain`.
    assert shared == {"MarkovChain": ["distributions.markov_chain", "montecarlo.markov"]}
