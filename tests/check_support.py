"""Running `covlike check` on a run given as a mapping, and reading its JSON."""

import json
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import yaml

from covlike_cobaya.commands.main import main

QUICK = ("--no-plot", "--splits", "4")


def covlike(info, *flags, status=0):
    """Write run.yaml in the working folder and check it. Returns what it printed."""
    text = json.dumps(info, default=lambda array: array.tolist())
    Path("run.yaml").write_text(yaml.safe_dump(json.loads(text), sort_keys=False))
    with redirect_stdout(StringIO()) as out, redirect_stderr(StringIO()) as err:
        assert main(["check", "run.yaml", *flags]) == status
    return SimpleNamespace(out=out.getvalue(), err=err.getvalue())


def check(info, *flags):
    return json.loads(covlike(info, "--json", *(flags or QUICK)).out)


def box(low, high):
    return {"prior": {"min": low, "max": high}}


def own_row(report, name="line"):
    found = report["likelihoods"][name]
    return found["forms"][found["form"]]


def sigmas(report, name="line"):
    return list(own_row(report, name)["sigma"].values())


def best(report):
    return np.array([entry["best_fit"] for entry in report["parameters"].values()])
