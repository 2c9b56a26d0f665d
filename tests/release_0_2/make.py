"""How stored/ was made. Never run it again: the point of those files is that 0.2 wrote them.

    git worktree add ../release aff26d1
    PYTHONPATH=../release:tests python tests/release_0_2/make.py ../release

It holds a chain of every class, a calibration, two emulators and each command's JSON.
"""

import json
from pathlib import Path

import numpy as np
from pins import making
from pins.making import (
    BOOTSTRAP,
    CHANGING,
    EMULATED_MEAN,
    FLAT,
    GAUSSIAN,
    JACKKNIFE,
    LINE,
    READY,
    ROUGH_COVARIANCE,
    SETS,
    alone,
    corrected,
    emulated,
    ours,
)

import covlike_cobaya
from covlike_cobaya.core import load_calibration

KNOWN = {"known_covariance": "known.txt"}
CHAINS = {
    "gaussian": ours("Gaussian", covariance_scale=2),
    "hartlap": ours("Hartlap", select={"x_max": 0.8}, n_sims=35),
    "percival_2014": ours("Percival2014", n_params=2, templates=FLAT),
    "matching_gaussian": ours("MatchingGaussian", n_params="auto", compression="compression.txt"),
    "t_distribution": ours("TDistribution", normalized=True, covariance_prior=ROUGH_COVARIANCE),
    "matching_prior": ours("MatchingPrior", n_params=2, templates=CHANGING, **KNOWN),
    "exact_coverage": ours("ExactCoverage", n_params=2, region_dim=2, **READY),
    "jackknife": ours("MatchingPrior", n_params=2, **JACKKNIFE),
    "bootstrap": ours("Hartlap", **BOOTSTRAP),
    "emulated_mean": ours("MatchingPrior", n_params=2, **EMULATED_MEAN),
    "calibrated": ours("Calibrated", calibration="calibration.npz"),
    "external": {"external": covlike_cobaya.TDistribution, **LINE},
    "weights": ours("HyperparameterMatrix", form="t_distribution", templates=FLAT, **SETS),
    "weights_known": ours("HyperparameterMatrix", templates=GAUSSIAN, **KNOWN, **SETS),
    "weights_marginalized": ours(
        "HyperparameterMatrix", marginalize_alpha=True, ignore_cross_covariance=True, **SETS
    ),
    "emulated": emulated(weights_param="v"),
    "emulated_templates": emulated(templates=FLAT, compression="compression.txt", **KNOWN),
    "corrected": corrected(chi2_param="chi2_plain"),
}
POST = {"hartlap": {"class": "covlike_cobaya.Reweighted", "form": "t_distribution"}}
RUNS = {
    "line": alone(ours("MatchingPrior", n_params=2)),
    "fixed_t": alone(ours("TDistribution"), m=2.0, c=1.0),
    "fixed_weights": alone(
        ours("HyperparameterMatrix", form="t_distribution", **SETS),
        m=2.0,
        c=1.0,
        alpha_low=0.5,
        alpha_high=2.0,
    ),
}
COMMANDS = {
    "plan": "plan --n-data 40 --n-params 3 --n-sims 55 200 --no-plot",
    "design": "design --range m=0:4 --range c=-1:3 --n-points 6 --seed 2",
    "train": "train mean_emulator.yaml --best-fit --no-progress --output trained.npz",
    "validate": "validate mean_emulator.npz --no-progress",
    "check": "check runs/line.yaml --no-plot --splits 20",
    "check_calibrated": "check calibrated.input.yaml --no-plot --splits 20",
    "calibrate": "calibrate runs/line.yaml --no-plot --export matrix.txt",
    "mocks": "mocks runs/line.yaml --no-plot --max-mocks 10",
    "reweight": "reweight hartlap --to matching_prior exact_coverage --n-params 2",
    "reweight_again": "reweight hartlap.post.t --to exact_coverage --n-params 2 --skip 0.2",
    "evidence": "evidence runs/fixed_t.yaml runs/fixed_weights.yaml",
    "demo": "demo",
}


def write_opened_files():
    """What the Python API reads from the calibration and from the emulators."""
    result = load_calibration("calibration.npz").result
    values = {"calibration.npz": {"covariance": result.covariance.tolist()}}
    values["calibration.npz"]["held_out_chi2"] = result.held_out_chi2.tolist()
    for file in ("emulator.npz", "mean_emulator.npz"):
        moments = covlike_cobaya.Emulator.load(file).predict(m=1.7, c=0.6)
        values[file] = {name: np.array(array).tolist() for name, array in vars(moments).items()}
    Path("opened.json").write_text(json.dumps(values) + "\n")


if __name__ == "__main__":
    checkout = making.enter_new_folder(Path(__file__).resolve().with_name("stored"))
    making.write_inputs()
    making.write_emulators()
    making.write_runs(RUNS)
    making.write_calibration("runs/line.yaml")
    write_opened_files()
    making.write_chains(CHAINS, POST)
    making.write_commands(COMMANDS, checkout)
