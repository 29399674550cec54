"""The examples in the README and the manual run and converge, and the public names are the documented ones."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pymc_latent as pml

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {page.name: re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M) for page in PAGES}


@pytest.mark.filterwarnings("error::pymc_latent.ConvergenceWarning")
@pytest.mark.parametrize("page", [name for name, blocks in EXAMPLES.items() if blocks])
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    namespace = {"__name__": "example"}
    for block in EXAMPLES[page]:
        exec(compile(block, page, "exec"), namespace)
    plt.close("all")
    assert namespace["pml"] is pml


def test_the_api_reference_lists_every_public_name():
    listed = re.findall(r"^\.\. auto\w+:: (?:\w+\.)*(\w+)", (ROOT / "docs/api.rst").read_text("utf-8"), re.M)
    assert set(listed) == set(pml.__all__) - {"__version__"}
