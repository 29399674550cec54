"""Re-run the notebooks in place: all of them, or those named, as in `python notebooks/run.py tobit dsge`."""

import argparse
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parent
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}
CONVERGENCE_WARNING = re.compile(r"ConvergenceWarning: .*\n")
PATH_OR_URL = re.compile(r"://|(?<![\w<.)\]])/[\w.-]+/[\w.-]+|\b[A-Za-z]:\\")


def execute(notebook):
    # With no folders to search, the only kernel is that of this interpreter.
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(
        notebook, km=manager, record_timing=False, coalesce_streams=True, resources={"metadata": {"path": FOLDER}}
    )
    with tempfile.TemporaryDirectory() as sockets:
        if sys.platform != "win32":
            manager.transport, manager.ip = "ipc", str(Path(sockets, "kernel"))
        client.execute(cleanup_kc=True)


def clean(notebook):
    """Remove what depends on the machine. Logs and warnings go to the terminal; convergence warnings also stay."""
    notebook.metadata = nbformat.from_dict(METADATA)
    for cell in notebook.cells:
        cell.metadata = {}
        if cell.cell_type != "code":
            continue
        for output in cell.outputs:
            if output.get("name") == "stderr":
                sys.stderr.write(output.text)
                output.text = "".join(CONVERGENCE_WARNING.findall(output.text))
        cell.outputs = [output for output in cell.outputs if output.get("text") != ""]
        for output in cell.outputs:
            texts = [text for kind, text in output.get("data", {}).items() if kind.startswith("text/")]
            for line in "\n".join([output.get("text", ""), *texts]).splitlines():
                if PATH_OR_URL.search(line):
                    raise ValueError(f"The output of cell {cell.execution_count} holds a path or a URL: {line}")


def main():
    paths = {path.stem: path for path in sorted(FOLDER.glob("*.ipynb"))}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(paths)}")
    names = [Path(name).stem for name in parser.parse_args().names] or list(paths)
    if unknown := [name for name in names if name not in paths]:
        parser.error(f"no notebook is named {', '.join(unknown)}; choose from {', '.join(paths)}")
    for name in names:
        start, notebook = time.perf_counter(), nbformat.read(paths[name], as_version=4)
        execute(notebook)
        clean(notebook)
        nbformat.write(notebook, paths[name])
        print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
