"""The validation has power: a copy of the package with one bug planted must fail it."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
GEWEKE = "tests/validation/test_geweke.py::test_the_sweep_keeps_the_joint_distribution"
# The file, the right text, the wrong text, and the test that must notice.
BUGS = {
    "missing Jacobian": (
        "kernels/moves/metropolis.py",
        "jacobian + x[i]",
        "jacobian",
        f"{GEWEKE}[level, integrated out]",
    ),
    "off by one in the backward pass": (
        "kernels/filters/scalar_path.py",
        "slopes[t], _given_next(variances[t],",
        "slopes[t], _given_next(variances[max(first + k - 1, 0)],",
        f"{GEWEKE}[level, then variances]",
    ),
    "skipped mixture correction": (
        "sweep/gaussian.py",
        "actions, *after, correct]",
        "actions, *after]",
        "tests/steps/test_volatility_paths.py::test_the_posterior_is_exact_and_the_chain_moves_through_a_crash",
    ),
    "the triangular algorithm without its correction": (  # an equation's draw ignores the later equations' rows
        "sweep/multivariate.py",
        "slope_nodes=index(block.slopes),",
        "slope_nodes=index(block.slopes) * (np.cumsum(block.slopes.ids > 0, axis=1) == 1),",
        f"{GEWEKE}[equations in turn]",
    ),
    "standardised coefficients without their Jacobian": (
        "kernels/draws/equations.py",
        "total -= math.log(q.roots[j, a, a])",
        "pass",
        f"{GEWEKE}[equations with a prior scale]",
    ),
    "stale auxiliary": (
        "sweep/program.py",
        "self._invalid.append(auxiliary)",
        "pass",
        f"{GEWEKE}[student regression]",
    ),
    "stale values from the last sweep": (
        "sweep/program.py",
        "self.prelude = schedule(",
        "self.fresh[self._graph.ancestors(actions[0].reads)] |= cyclic; self.prelude = schedule(",
        f"{GEWEKE}[level, single site]",
    ),
}


@pytest.mark.parametrize("bug", BUGS)
def test_each_bug_can_be_planted(bug):
    file, right, _, _ = BUGS[bug]
    assert (ROOT / "pymc_latent" / file).read_text(encoding="utf-8").count(right) == 1


@pytest.mark.thorough(quick=["stale auxiliary", "skipped mixture correction"])
@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught(bug, thorough, tmp_path):
    file, right, wrong, test = BUGS[bug]
    for folder in ("pymc_latent", "tests", "cases"):  # with the compiled kernels, but not those being written
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("*.tmp.*", "*.pyc.*"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    target = tmp_path / "pymc_latent" / file
    target.write_text(target.read_text(encoding="utf-8").replace(right, wrong), encoding="utf-8")
    command = [sys.executable, "-m", "pytest", "-x", "--tb=short", test, *(["--thorough"] if thorough else [])]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert "1 failed" in output, output
    assert "< LIMIT" in output, output
