"""A small linear run with a known true covariance, for the tests of `covlike calibrate`."""

import json
from pathlib import Path

import numpy as np
from cobaya.model import get_model
from cobaya.yaml import yaml_dump, yaml_load_file
from scipy.special import erf

from covlike_cobaya.commands.main import main

N_DATA = 30
X = np.linspace(-1, 1, N_DATA)
TRUE = 0.01 * 0.5 ** np.abs(np.subtract.outer(np.arange(N_DATA), np.arange(N_DATA)))
JACOBIAN = np.column_stack([X, np.sin(6 * X)])
TRUTH = np.array([1.0, 0.5])


def draw(count, seed):
    noise = np.random.default_rng(seed).standard_normal((count, N_DATA))
    return JACOBIAN @ TRUTH + noise @ np.linalg.cholesky(TRUE).T


def write_run(n_sims=28, name="run.yaml", params=None, **options):
    """Write the files of a run into the working directory, and return the run."""
    np.savetxt("data.txt", np.column_stack([X, draw(1, 0)[0]]))
    np.savetxt("sims.txt", draw(n_sims, 1))
    block = {
        "class": "covlike_cobaya.MatchingPrior",
        "data": {"file": "data.txt", "columns": 1, "x": 0},
        "simulations": {"file": "sims.txt", "realizations": "rows"},
        "model": "lambda a, b, x: a * x + b * np.sin(6 * x)",
        **options,
    }
    wide = {"prior": {"min": -20, "max": 20}}
    info = {
        "likelihood": {"toy": {key: value for key, value in block.items() if value is not None}},
        "params": {"a": dict(wide), "b": dict(wide), **(params or {})},
    }
    save(info, name)
    return info


def save(info, name="run.yaml"):
    Path(name).write_text(yaml_dump(info), encoding="utf-8")


def calibrate(capsys, *words, run="run.yaml"):
    """The command's JSON, and the run that it wrote."""
    capsys.readouterr()
    status = main(["calibrate", run, "--json", "--no-plot", *words])
    printed = capsys.readouterr()
    assert status == 0, printed.err
    report = json.loads(printed.out)
    return report, yaml_load_file(report["run_file"])


def model_of(info):
    return get_model({key: info[key] for key in ("likelihood", "params", "prior") if key in info})


def one_line_run(n_sims=28, **options):
    """The same run under Calibrated with no file, and with its numbers in memory."""
    block = {
        "class": "covlike_cobaya.Calibrated",
        "data": {"values": np.column_stack([X, draw(1, 0)[0]]), "columns": 1, "x": 0},
        "simulations": draw(n_sims, 1),
        "model": f"lambda a, b: np.array({JACOBIAN.tolist()}) @ [a, b]",
        **options,
    }
    return {
        "likelihood": {"toy": {key: value for key, value in block.items() if value is not None}},
        "params": {name: {"prior": {"min": -20, "max": 20}} for name in "ab"},
    }


def draw_groups(n_sims, seed, size=2, correlation=0.8):
    """Simulations whose noise has this correlation within each consecutive group."""
    noise = draw(n_sims, seed) - JACOBIAN @ TRUTH
    root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(size))
    return JACOBIAN @ TRUTH + (root @ noise.reshape(-1, size, N_DATA)).reshape(noise.shape)


def true_coverage(covariance, jacobian=JACOBIAN, true=TRUE):
    """How often each parameter's 1σ interval holds the truth, by dense algebra."""
    weighted = np.linalg.solve(covariance, jacobian)
    claimed = np.linalg.inv(jacobian.T @ weighted)
    scatter = claimed @ weighted.T @ true @ weighted @ claimed
    return erf(np.sqrt(claimed.diagonal() / scatter.diagonal() / 2))
