"""Runs the notebooks named, or all of them, and fails on any error. With --write it stores their outputs."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent


def execute(path, write):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(
        notebook, timeout=900, record_timing=False, resources={"metadata": {"path": FOLDER}}
    ).execute()
    # A warning would show the reader a doubt that the text does not explain, along with a path of this machine.
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        if output.get("name") == "stderr" and "SimulationWarning" in output.text:
            raise RuntimeError(f"{path.name} warns: {output.text}")
    if write:
        for cell in notebook.cells:
            if "outputs" in cell:
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        nbformat.write(notebook, path)
    print(f"ran {path.name}", flush=True)


def main(arguments):
    os.environ.pop("MPLBACKEND", None)  # it would keep the pictures out of the outputs
    paths = [Path(name) for name in arguments if name != "--write"] or sorted(FOLDER.glob("*.ipynb"))
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda path: execute(path, "--write" in arguments), paths))


if __name__ == "__main__":
    main(sys.argv[1:])
