"""Install from a wheel and from a git URL, outside the checkout, and run the README's example read-only."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S))
# Root writes to read-only folders unless it gives up that right.
AS_A_USER = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []


def run(*command, **options):
    subprocess.run(list(map(str, command)), check=True, **options)


def check(source, folder):
    uv, python = (sys.executable, "-m", "uv"), folder / "venv/bin/python"
    run(*uv, "venv", "--quiet", "--python", sys.executable, folder / "venv")
    run(*uv, "pip", "install", "--quiet", "--compile-bytecode", "--link-mode=copy", "--python", python, source)
    (package,) = folder.glob("venv/lib/*/site-packages/pymc_latent")
    assert (package / "py.typed").exists()
    assert list(package.parent.glob("pymc_latent-*/licenses/LICENSE"))
    run("chmod", "-R", "a-w", package)
    before = set(package.rglob("*"))
    run(*AS_A_USER, python, "-c", EXAMPLE, cwd=folder, env=os.environ | {"XDG_CACHE_HOME": str(folder / "cache")})
    assert set(package.rglob("*")) == before, "the install folder was written to"
    assert list((folder / "cache").rglob("*.nbi")), "no kernel was kept in the user's cache"
    run("chmod", "-R", "u+w", package)


with tempfile.TemporaryDirectory() as name:
    work = Path(name)
    run(sys.executable, "-m", "uv", "build", "--quiet", "--wheel", "--out-dir", work, ROOT)
    check(next(work.glob("*.whl")), work / "wheel")
    check(f"git+{ROOT.as_uri()}", work / "git")
print("The wheel and the git URL both install, and run the README's example read-only.")
