"""What the make.py of each folder of pins after release 0.1 needs.

Every input is synthetic and seeded. Of the examples on real data, only results are kept.
"""

import io
import json
import os
import shutil
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
from cobaya import run
from cobaya.yaml import yaml_dump_file

import covlike_cobaya
from covlike_cobaya.commands.main import main

N_DATA, N_SIMS = 12, 40
LINE = {
    "data": {"file": "data.txt", "columns": 1, "x": 0},
    "simulations": "simulations.txt",
    "model": "lambda m, c, x: m * x + c",
    "chi2_param": "chi2_plain",
}
PARAMS = {
    "m": {"prior": {"min": 0, "max": 4}, "ref": 2, "proposal": 0.1},
    "c": {"prior": {"min": -1, "max": 3}, "ref": 1, "proposal": 0.1},
}
SETS = {"datasets": {"low": "0:6", "high": "6:12"}}
FLAT = {"vectors": "templates.txt"}
GAUSSIAN = {"vectors": "templates.txt", "sigma": [0.2, 0.5]}
CHANGING = {"model": "lambda m, x: [x**2, x**3 + 0.1 * m * x**4]", "sigma": [np.inf, 0.5]}
ROUGH_COVARIANCE = {"covariance": "approximate.txt", "dof": "auto"}
READY = {"simulations": None, "covariance": "S.txt", "n_sims": N_SIMS}
JACKKNIFE = {"simulations": "jackknife.txt", "resampling": "jackknife"}
BOOTSTRAP = {"simulations": "bootstrap.txt", "resampling": "bootstrap", "n_patches": 30}
EMULATED_MEAN = {"model": {"emulator": "mean_emulator.npz"}}


def ours(name, **options):
    """One of our classes, fitting a straight line."""
    return {"class": f"covlike_cobaya.{name}", **LINE, **options}


def emulated(**options):
    block = {"class": "covlike_cobaya.EmulatedCovariance", "emulator": "emulator.npz"}
    return block | {"data": LINE["data"], "chi2_param": "chi2_plain"} | options


def corrected(**options):
    function = "lambda m, c: -50 * ((m - 2) ** 2 + (c - 1) ** 2) - 3"
    block = {"class": "covlike_cobaya.Corrected", "wraps": function, "form": "matching_prior"}
    return block | {"n_sims": N_SIMS, "n_data": N_DATA, "n_params": 2} | options


def alone(block, **params):
    """A run with this one likelihood."""
    return {"likelihood": {"line": block}, "params": PARAMS | params}


def enter_new_folder(folder):
    """Start a folder of pins, if the package that Python found is in the checkout named."""
    checkout = Path(sys.argv[1]).resolve()
    assert Path(covlike_cobaya.__file__).is_relative_to(checkout)
    folder.mkdir()
    os.chdir(folder)
    return checkout


def write_inputs():
    rng = np.random.default_rng(2)
    x = np.linspace(-1, 1, N_DATA)
    truth = 0.04 * 0.4 ** abs(np.subtract.outer(range(N_DATA), range(N_DATA)))

    def noise(*shape):
        return rng.standard_normal((*shape, N_DATA)) @ np.linalg.cholesky(truth).T

    line = 2 * x + 1
    simulations = line + noise(N_SIMS)
    patches = line + np.sqrt(30) * noise(30)
    tables = {
        "data": np.c_[x, line + noise()],
        "simulations": simulations,
        "S": np.cov(simulations, rowvar=False),
        "other_data": np.c_[x, line + noise()],
        "other_simulations": line + noise(N_SIMS + 10),
        "pairs": line + 0.95 * noise(30).repeat(2, axis=0) + 0.3 * noise(60),
        "heavy_tails": line + noise(100) / np.sqrt(rng.chisquare(3, (100, 1)) / 3),
        "jackknife": (patches.sum(axis=0) - patches) / 29,
        "bootstrap": patches[rng.integers(30, size=(60, 30))].mean(axis=1),
        "templates": [x**2, x**3],
        # Noise is drawn along its eigenvectors. If two eigenvalues were equal, rounding would
        # choose those, and the draws would differ between machines.
        "known": np.diag(0.012 + 0.008 * x) + 0.005,
        "approximate": 0.04 * np.eye(N_DATA),
        "compression": np.kron(np.eye(N_DATA // 2), [0.5, 0.5]),
    }
    design = np.c_[np.linspace(0, 4, 12), rng.permutation(np.linspace(-1, 3, 12))]
    slope, intercept = design.T[:, :, None, None]
    runs = slope * x + intercept + np.exp(0.3 * (slope - 2)) * noise(12, 16)
    np.save("runs.npy", runs.astype(np.float32))
    for name, table in (tables | {"design": design}).items():
        np.savetxt(f"{name}.txt", table, fmt="%.6g", header="Synthetic.")


def write_emulators():
    """One of the mean and the covariance, and one of the mean alone."""
    training = {"parameters": {"m": [0, 4], "c": [-1, 3]}, "seed": 1, "mean_modes": 2}
    training |= {"design": "design.txt", "simulations": "runs.npy"}
    kinds = {
        "emulator": {"covariance_model": "cholesky", "variance_modes": 1, "draws": 16},
        "mean_emulator": {"covariance_model": "none"},
    }
    for name, options in kinds.items():
        yaml_dump_file(f"{name}.yaml", training | options | {"output": f"{name}.npz"})
        json_of(f"train {name}.yaml --best-fit --no-progress")


def write_runs(runs):
    Path("runs").mkdir(exist_ok=True)
    for name, info in runs.items():
        yaml_dump_file(f"runs/{name}.yaml", info)


def write_calibration(run_file):
    report = json_of(f"calibrate {run_file} --no-plot --output made.yaml")
    Path(report["likelihoods"]["line"]["calibration"]).rename("calibration.npz")
    for file in Path().glob("made*"):
        file.unlink()


def write_chains(blocks, post):
    """A chain for each block. ``post`` gives the new likelihood of those to process afterwards."""
    for name, block in blocks.items():
        run(alone(block) | {"sampler": {"mcmc": {"seed": 1, "max_samples": 40}}, "output": name})
    for name, block in post.items():
        step = {"remove": {"likelihood": "line"}, "add": {"likelihood": {"line": block}}}
        run({"output": name, "post": {"suffix": "t", **step}})
    for file in [*Path().glob("*.dill_pickle"), *Path().glob("*.locked")]:
        file.unlink()


def json_of(line):
    """What a command prints, with the working directory taken out of its file names."""
    with redirect_stdout(io.StringIO()) as printed:
        assert main([*line.split(), "--json"]) == 0, line
    return json.loads(printed.getvalue().replace(f"{Path.cwd()}{os.sep}", ""))


def write_commands(commands, checkout):
    """Store each command's JSON on a line of its own. Each runs in a new copy of this folder."""
    stored, lines = Path.cwd(), []
    for name, line in commands.items():
        with tempfile.TemporaryDirectory() as scratch:
            os.chdir(shutil.copytree(stored, Path(scratch, "stored")))
            shutil.copytree(checkout / "yaml_examples", "yaml_examples")
            results = [json_of(step) for step in line.split(" && ")]
            os.chdir(stored)
        entry = {"command": line, "json": results[-1]}
        lines.append(f"{json.dumps(name)}: {json.dumps(entry)}")
    Path("commands.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
