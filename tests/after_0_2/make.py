"""How stored/ was made, by a commit between release 0.2 and the next. Never run it again.

    git worktree add ../commit 04ab767
    PYTHONPATH=../commit:tests COVLIKE_DATA=... python tests/after_0_2/make.py ../commit

It holds chains with the options that came after 0.2, and each command's JSON on the examples and
on a small run for every kind of likelihood.
"""

import math
from pathlib import Path

from pins import making
from pins.making import (
    BOOTSTRAP,
    CHANGING,
    EMULATED_MEAN,
    FLAT,
    GAUSSIAN,
    JACKKNIFE,
    PARAMS,
    READY,
    ROUGH_COVARIANCE,
    SETS,
    alone,
    corrected,
    emulated,
    ours,
)

PAIRS = {"simulations": "pairs.txt", "groups": 2}
KNOWN = {"known_covariance": "known.txt"}
CHAINS = {
    "calibrated": ours("Calibrated"),
    "calibrated_file": ours("Calibrated", calibration="calibration.npz"),
    "calibrated_groups": ours("Calibrated", approximate="approximate.txt", templates=FLAT, **PAIRS),
    "groups": ours("MatchingPrior", n_params=2, **PAIRS),
    "weights_calibrated": ours("HyperparameterMatrix", form="calibrated", **SETS),
}
POST = {"calibrated": ours("Calibrated", templates=GAUSSIAN)}


def student(**options):
    return ours("MatchingPrior", **{"n_params": 2} | options)


def beside_the_line(other):
    return {"likelihood": {"line": student(), "other": other}, "params": PARAMS}


OTHER_DATA = {"file": "other_data.txt", "columns": 1, "x": 0}
CURVED = "lambda m, c, x: m * x + c + 40 * (m - 2) ** 2 * np.cos(4 * x)"
NARROW = {"prior": {"dist": "norm", "loc": 1, "scale": 0.05}, "ref": 1, "proposal": 0.05}
BOUNDED = {"prior": {"min": 2.1, "max": 4}, "ref": 2.2, "proposal": 0.1}
#: Runs that check, calibrate and mocks all take.
SIMULATED_RUNS = {
    "gaussian": alone(ours("Hartlap")),
    "student": alone(student(), total={"derived": "lambda m, c: m + c"}),
    "flat_templates": alone(student(templates=FLAT)),
    "gaussian_templates": alone(student(templates=GAUSSIAN)),
    "hartlap_templates": alone(ours("Hartlap", templates=GAUSSIAN | {"sigma": [math.inf, 0.5]})),
    "changing_templates": alone(student(templates=CHANGING)),
    "known_covariance": alone(student(**KNOWN)),
    "covariance_prior": alone(ours("TDistribution", covariance_prior=ROUGH_COVARIANCE)),
    "compression": alone(student(compression="compression.txt")),
    "cuts_and_scale": alone(student(select={"x_max": 0.7}, covariance_scale=2)),
    "calibrated": alone(CHAINS["calibrated"]),
    "calibrated_file": alone(CHAINS["calibrated_file"]),
    "calibrated_known": alone(ours("Calibrated", templates=FLAT, **KNOWN)),
    "groups": alone(CHAINS["groups"]),
    "calibrated_groups": alone(CHAINS["calibrated_groups"]),
    "undeclared_groups": alone(student(simulations="pairs.txt")),
    "emulated_mean": alone(student(**EMULATED_MEAN)),
    "two_likelihoods": beside_the_line(
        ours("Hartlap", data=OTHER_DATA, simulations="other_simulations.txt", chi2_param=None)
    ),
    "foreign": beside_the_line({"external": "lambda m: -50 * (m - 2.05) ** 2"}),
    "nonlinear": alone(student(model=CURVED)),
    "banana": alone(student(model="lambda m, c, x: m * c * x + 0.8 + 0.2 * c")),
    "misfit": alone(student(model="lambda m, c, x: m * x + c + 0.5 * np.sin(9 * x)")),
    "narrow_prior": alone(student(), c=NARROW),
}
#: Runs that calibrate refuses.
WEIGHTED_RUNS = {
    "weights": alone(ours("HyperparameterMatrix", form="t_distribution", **SETS)),
    "weights_templates": alone(
        ours("HyperparameterMatrix", templates=FLAT, **KNOWN, **SETS), m=2.0, alpha_high=1.0
    ),
    "weights_marginalized": alone(
        ours("HyperparameterMatrix", marginalize_alpha=True, ignore_cross_covariance=True, **SETS)
    ),
    "weights_calibrated": alone(CHAINS["weights_calibrated"], alpha_high=1.0),
}
#: Runs that only check is given.
CHECKED_RUNS = {
    "covariance_file": alone(ours("ExactCoverage", n_params=2, region_dim=2, **READY)),
    "exact_covariance": alone(ours("Gaussian", **READY | {"n_sims": None})),
    "jackknife": alone(student(**JACKKNIFE)),
    "bootstrap": alone(ours("Hartlap", **BOOTSTRAP)),
    "heavy_tails": alone(student(simulations="heavy_tails.txt")),
    "on_a_bound": alone(student(), m=BOUNDED),
    "too_good": alone(student(covariance_scale=100)),
    "emulated": alone(emulated()),
    "emulated_templates": alone(emulated(templates=FLAT, **KNOWN)),
    "corrected": alone(corrected()),
    "corrected_beside": beside_the_line(corrected()),
}
RUNS = SIMULATED_RUNS | WEIGHTED_RUNS | CHECKED_RUNS

CHECK = "check {} --no-plot --splits 20"
CALIBRATE = "calibrate {} --no-plot --output new.yaml"
MOCKS = "mocks {} --no-plot --max-mocks 10 --output fits"
FORMS = "calibrated exact_coverage gaussian hartlap matching_gaussian matching_prior percival_2014"
#: The examples that all three commands take, and then the others.
SIMULATED_EXAMPLES = [
    *(f"forms/{form}" for form in [*FORMS.split(), "t_distribution"]),
    "templates",
    "theory",
]
OTHER_EXAMPLES = [
    "boss/bao",
    "boss/linear_fit",
    "emulator/power_law",
    "hyperparameters/eboss",
    "hyperparameters/line_plain",
    "hyperparameters/line_weighted",
    "switching/after",
]


def commands():
    lines = {}
    for line, runs, examples in [
        (CHECK, RUNS, SIMULATED_EXAMPLES + OTHER_EXAMPLES),
        (CALIBRATE, SIMULATED_RUNS, SIMULATED_EXAMPLES),
        (MOCKS, SIMULATED_RUNS | WEIGHTED_RUNS, SIMULATED_EXAMPLES),
    ]:
        command = line.split()[0]
        for name in runs:
            lines[f"{command}-{name}"] = line.format(f"runs/{name}.yaml")
        for name in examples:
            lines[f"{command}-example-{name}"] = line.format(f"yaml_examples/{name}.yaml")
    student_run = "runs/student.yaml"
    train_mean = "train yaml_examples/emulator/mean_train.yaml --best-fit --no-progress"
    return lines | {
        "check-flags": CHECK.format(student_run) + " --level 0.95 --measure-at 25 --seed 3",
        "calibrate-flags": CALIBRATE.format("runs/two_likelihoods.yaml")
        + " --likelihood line --approximate approximate.txt --seed 3 --export matrix.txt",
        "calibrate-jackknife": CALIBRATE.format("runs/jackknife.yaml"),
        "mocks-all": f"mocks {student_run} --no-plot --truth m=2 c=1 --seed 3",
        "mocks-example-boss/linear_fit": MOCKS.format("yaml_examples/boss/linear_fit.yaml"),
        "mocks-bank": MOCKS.format(student_run) + " --method bank",
        "train-example-emulator/mean_train": train_mean,
        "check-example-emulator/mean": f"{train_mean} && "
        + CHECK.format("yaml_examples/emulator/mean.yaml"),
        "validate-emulator": "validate emulator.npz --no-progress",
        "evidence-example-hyperparameters/line_plain": "evidence "
        "yaml_examples/hyperparameters/line_plain.yaml --live-points 104",
        "reweight-groups": "reweight groups --to hartlap t_distribution",
    }


if __name__ == "__main__":
    checkout = making.enter_new_folder(Path(__file__).resolve().with_name("stored"))
    making.write_inputs()
    making.write_emulators()
    making.write_runs(RUNS)
    making.write_calibration("runs/gaussian.yaml")
    making.write_chains(CHAINS, POST)
    making.write_commands(commands(), checkout)
