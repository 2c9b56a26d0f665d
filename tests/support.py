"""Helpers shared by the tests. The formulas here are written apart from the package's."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cobaya.tools import get_available_internal_class_names

ROOT = Path(__file__).resolve().parents[1]
CLASSES = {
    "gaussian": "Gaussian",
    "hartlap": "Hartlap",
    "percival_2014": "Percival2014",
    "matching_gaussian": "MatchingGaussian",
    "t_distribution": "TDistribution",
    "matching_prior": "MatchingPrior",
    "exact_coverage": "ExactCoverage",
}
STUDENT_FORMS = ("t_distribution", "matching_prior", "exact_coverage")

needs_mpi = pytest.mark.skipif(
    not importlib.util.find_spec("mpi4py"), reason="needs mpi4py and mpich"
)
#: For `run_tool`: conftest.py switches MPI off, and this switches it on again.
WITH_MPI = {"COBAYA_NOMPI": None}


def factor_or_exponent(form, ns, nd, nt, k=1):
    h = (ns - 1) / (ns - nd - 2)
    a = 2 / ((ns - nd - 1) * (ns - nd - 4))
    b = (ns - nd - 2) / ((ns - nd - 1) * (ns - nd - 4))
    d = 1 + b * (nd - nt)
    return {
        "gaussian": 1.0,
        "hartlap": h,
        "percival_2014": h * d / (1 + a + b * (nt + 1)),
        "matching_gaussian": (ns - 1) * d / (ns - nd + nt - 1),
        "t_distribution": ns,
        "matching_prior": nt + 2 + (ns - 1 + d - 1) / d,
        "exact_coverage": ns - nd + 2 * nt - k,
    }[form]


def expected_log_like(form, chi2, ns, nd, nt, k=1):
    value = factor_or_exponent(form, ns, nd, nt, k)
    if form in STUDENT_FORMS:
        return -value / 2 * np.log(1 + chi2 / (ns - 1))
    return -chi2 / (2 * value)


def random_covariance(rng, size):
    root = rng.standard_normal((size, 2 * size + 2))
    return root @ root.T / root.shape[1]


def skip_unless_cobaya_has(name):
    """Older releases lack some likelihoods, such as gaussian and sn.pantheonplus."""
    if name not in get_available_internal_class_names("likelihood"):
        pytest.skip(f"this Cobaya has no likelihood {name}")


def run_tool(*command, cwd=None, env=None, status=0, timeout=600):
    """Run covlike, cobaya-run or the like from this environment, and check its exit status."""
    environment = {**os.environ, **(env or {})}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    done = subprocess.run(
        [str(word) for word in command],
        cwd=cwd,
        env={key: str(value) for key, value in environment.items() if value is not None},
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done


def read_columns(path):
    """One file of a chain, as a column for each name in its header."""
    with Path(path).open() as file:
        return dict(zip(file.readline()[1:].split(), np.loadtxt(file).T, strict=True))
