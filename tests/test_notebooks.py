"""Every notebook runs, at reduced size, and is stored with its figures."""

import os
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from support import ROOT


def figures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("file", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda file: file.stem)
def test_notebook(file, monkeypatch):
    notebook = nbformat.read(file, as_version=4)
    stored = figures(notebook)
    assert stored > 0
    monkeypatch.setenv("COVLIKE_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": file.parent}}).execute()
    assert figures(notebook) == stored
