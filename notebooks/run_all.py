"""Run every notebook at full size, and store its outputs in it. `make notebooks` calls this."""

import os
from pathlib import Path

import nbformat
from nbclient import NotebookClient

if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"  # threads only slow these small matrices down
    for file in sorted(Path(__file__).parent.glob("*.ipynb")):
        print(f"Running {file.name} ...", flush=True)
        notebook = nbformat.read(file, as_version=4)
        # With no time stamps, a notebook's file changes only when its results do.
        options = {"record_timing": False, "coalesce_streams": True}
        NotebookClient(notebook, resources={"metadata": {"path": file.parent}}, **options).execute()
        nbformat.write(notebook, file)
