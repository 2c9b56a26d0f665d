"""`covlike mocks` on the BOSS BAO example. Needs $COVLIKE_DATA and camb.

To run only some parts, name them: all (the 2048 mocks), observed, verdicts, quadrature, chains,
chains10. The last two run 20 Cobaya chains each, and take most of the time.
"""

import timing  # isort: skip

import importlib.util
import logging
import os
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from cobaya import run as run_cobaya
from cobaya.yaml import yaml_load_file
from real_data import DATA, ROOT, present

from covlike_cobaya import core
from covlike_cobaya.core import save_calibration
from covlike_cobaya.diagnostics.calibration import calibrate_run
from covlike_cobaya.diagnostics.fitting import find_best_fit
from covlike_cobaya.diagnostics.mocks import fit_mocks, summarize
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.files import free_name
from covlike_cobaya.stats import make_form

os.chdir(ROOT)
os.environ["COVLIKE_DATA"] = str(DATA)
sys.path.append("yaml_examples/boss")


def example(**options):
    info = yaml_load_file("yaml_examples/boss/bao.yaml")
    info["likelihood"]["boss"] |= options
    del info["output"]
    return info


def in_memory(count=None, sampled_broadband=0):
    """The example with its numbers as arrays, and some broadband terms sampled."""
    import bao_model

    info = example()
    dataset = core.load_likelihood(info["likelihood"]["boss"]).dataset
    x, names = dataset.x, [f"c{i}" for i in range(sampled_broadband)]
    rows = bao_model.broadband(x)
    sampled, marginalised = np.split(rows, [sampled_broadband])

    alphas = np.linspace(0.85, 1.1501, 3002)
    tables = np.array([bao_model.multipoles(x, alpha, 1, 1) for alpha in alphas])

    def model(**p):
        if not names:
            return bao_model.multipoles(x, p["alpha"], p["b0"], p["b2"])
        # The long chains of this case read the same model from a table, which is faster.
        row, share = divmod((p["alpha"] - 0.85) * 1e4, 1)
        shape = (1 - share) * tables[int(row)] + share * tables[int(row) + 1]
        return shape * np.repeat([p["b0"], p["b2"]], len(x) // 2) + [p[n] for n in names] @ sampled

    info["params"] |= {name: {"prior": [-1e7, 1e7], "ref": 0, "proposal": 100} for name in names}
    info["likelihood"]["boss"] = {
        "class": "covlike_cobaya.MatchingPrior",
        "data": dataset.data,
        "simulations": dataset.simulations[:count],
        "model": model,
        "input_params": list(info["params"]),
        "templates": {"vectors": marginalised},
        "n_params": len(info["params"]),
    }
    return info


def changed(info, **options):
    return {**info, "likelihood": {"boss": info["likelihood"]["boss"] | options}}


def without(info, index):
    rows = info["likelihood"]["boss"]["simulations"]
    return changed(info, data=rows[index], simulations=np.delete(rows, index, axis=0))


def all_mocks():
    start = time.process_time()
    found = fit_mocks(example())
    timing.report("2048 mocks, seconds of CPU", time.process_time() - start)
    print(f"model calls: {found.n_model_calls}; flagged: {sum(bool(f.flag) for f in found.mocks)}")
    show("MatchingPrior, 2048 mocks", summarize(found))
    chain = run_cobaya(without(in_memory(), 0), debug=logging.ERROR)[1].products()["sample"]
    calls = chain["weight"].sum()
    print(f"one chain at the example's settings: {calls:.0f} calls")
    timing.report("fewer calls than 2048 chains", 2048 * calls / found.n_model_calls)


def calibrated(info, folder):
    file = free_name(Path(folder) / "calibration.npz")
    save_calibration(calibrate_run(info).likelihoods["boss"].part, file)
    return changed(info, **{"class": "covlike_cobaya.Calibrated", "calibration": str(file)})


def observed():
    """Chains on the real BOSS spectrum: with every mock, and calibrated from the first 100."""
    with TemporaryDirectory() as folder:
        runs = {
            "2048 mocks": example(),
            "100, no file": example(n_sims=100, **{"class": "covlike_cobaya.Calibrated"}),
            "100, covlike calibrate": calibrated(example(n_sims=100), folder),
        }
        for name, info in runs.items():
            chain = run_cobaya(info, debug=logging.ERROR)[1].samples(skip_samples=0.3)
            print(f"BOSS, {name}: alpha = {chain.mean()[0]:.4f} ± {chain.cov()[0, 0] ** 0.5:.4f}")


def verdicts():
    base = in_memory(150)
    rows, mean = (
        base["likelihood"]["boss"]["simulations"],
        in_memory()["likelihood"]["boss"]["simulations"].mean(axis=0),
    )
    hartlap = changed(base, **{"class": "covlike_cobaya.Hartlap"})
    show("Hartlap, 150 mocks", summarize(fit_mocks(hartlap)))
    with TemporaryDirectory() as folder:
        sound = summarize(fit_mocks(info := calibrated(base, folder)))
        show("Calibrated, 150 mocks", sound)
        alpha = sound.parameters["alpha"]
        truth = {"alpha": alpha.truth - 0.5 * alpha.mean_error}
        show("The same, with the truth moved by 0.5 σ", summarize(fit_mocks(info, truth)))
        narrow = changed(base, simulations=mean + 0.8 * (rows - mean))
        show("Mocks that scatter 20 % too little", summarize(fit_mocks(narrow)))
        show("The same, calibrated", summarize(fit_mocks(calibrated(narrow, folder))))


def against_chains(sampled_broadband, steps):
    info = in_memory(sampled_broadband=sampled_broadband)
    found = fit_mocks(info, max_mocks=20)
    with Evaluator(info) as run:
        best = find_best_fit(run)
    shifts, ratios = [], []
    for index, fit in enumerate(found.mocks):
        one = without(info, index)
        one["params"] = {
            name: {**entry, "ref": value}
            for (name, entry), value in zip(info["params"].items(), best.point, strict=True)
        }
        options = {"covmat": best.covariance, "covmat_params": best.names, "seed": index}
        options |= {"max_samples": steps, "Rminus1_stop": 0, "learn_every": 5000, "burn_in": 300}
        chain = run_cobaya({**one, "sampler": {"mcmc": options}}, debug=logging.ERROR)[
            1
        ].products()["sample"]
        sigma = np.sqrt(chain.cov().diagonal())
        shifts.append((fit.mean - chain.mean()) / sigma)
        ratios.append(fit.sigma / sigma - 1)
        print(index, fit.flag, np.round(shifts[-1], 3), np.round(ratios[-1], 3), flush=True)
    what = f"{len(best.names)} parameters, {found.n_model_calls} calls"
    timing.report(f"{what}: largest shift of a mean, in σ", np.abs(shifts).max())
    timing.report(f"{what}: largest change of a width", np.abs(ratios).max())
    print(f"rms: {np.sqrt(np.mean(np.square([shifts, ratios]), axis=(1, 2)))}")


def against_quadrature(count=100):
    """Chains have noise of their own. Given alpha the model is linear, so a grid is cheap."""
    import bao_model

    found, like = (
        fit_mocks(example(), max_mocks=count),
        core.load_likelihood(example()["likelihood"]["boss"]),
    )
    x, rows = like.dataset.x, like.dataset.simulations
    edges = [np.linspace(*ends) for ends in [(0.85, 1.15, 151), (0, 15, 61), (-5, 12, 61)]]
    axes = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    shapes = np.array([[bao_model.multipoles(x, a, *b) for b in np.eye(2)] for a in axes[0]])
    grid = np.array(np.meshgrid(*axes, indexing="ij"))
    amplitudes = np.stack([*grid[1:, 0], -np.ones_like(grid[0, 0])], axis=-1)
    form = make_form("matching_prior", n_data=len(x), n_sims=len(rows) - 1, n_params=11)
    broadband, errors = bao_model.broadband(x), []
    for index, fit in enumerate(found.mocks):
        white = np.linalg.inv(np.linalg.cholesky(np.cov(np.delete(rows, index, axis=0).T)))
        white = np.linalg.svd(white @ broadband.T)[0][:, len(broadband) :].T @ white
        vectors = np.concatenate([shapes, np.tile(rows[index], (len(shapes), 1, 1))], 1) @ white.T
        gram = vectors @ vectors.transpose(0, 2, 1)
        chi2 = np.einsum("bci,aij,bcj->abc", amplitudes, gram, amplitudes, optimize=True)
        weights = (1 + chi2 / form.scale) ** (-(form.exponent - len(broadband)) / 2)
        mean = np.array([np.average(values, weights=weights) for values in grid])
        sigma = np.sqrt([np.average(values**2, weights=weights) for values in grid] - mean**2)
        errors.append([(fit.mean - mean) / sigma, fit.sigma / sigma - 1])
    print(f"means and widths, rms: {np.sqrt(np.mean(np.square(errors), axis=(0, 2)))}")
    print(f"largest: {np.abs(errors).max(axis=(0, 2))}")


def show(title, summary):
    print(f"{title}: p = {summary.chi2_p:.2g} for the data's χ²", *summary.problems, sep="\n  ")
    for name, p in summary.parameters.items():
        print(
            f"  {name}: coverage {p.coverage:.3f} ± {p.coverage_error:.3f}, error bar "
            f"{p.mean_error:.4f}, scatter {p.scatter:.4f}, bias {p.bias / p.mean_error:+.2f} ± "
            f"{p.bias_error / p.mean_error:.2f} σ",
            flush=True,
        )


PARTS = {
    "all": all_mocks,
    "observed": observed,
    "verdicts": verdicts,
    "quadrature": against_quadrature,
    "chains": lambda: against_chains(0, 9000),
    "chains10": lambda: against_chains(7, 27_000),
}

if __name__ == "__main__":
    if not importlib.util.find_spec("camb"):
        print("Skipped: this needs camb.")
    elif present("boss_pk"):
        logging.disable(logging.WARNING)
        for part in sys.argv[1:] or PARTS:
            PARTS[part]()
