"""How often `covlike check` fails a sound run, and how often it fails a wrong one."""

import logging

import numpy as np
import timing

from covlike_cobaya.diagnostics.check import check_run
from covlike_cobaya.diagnostics.parallel import Evaluator

SIZES = [(8, 30), (15, 200), (20, 45), (30, 60), (12, 1000), (40, 150)]
KINDS = ["plain", "curved", "templates", "patches", "covariance", "jackknife", "prior", "known"]


def sound_run(kind, n_data, n_sims, rng):
    """Gaussian data and simulations with a random covariance, under a class that suits them."""
    x = np.linspace(0, 1, n_data)
    root = rng.normal(size=(2 * n_data, n_data)) * 0.1 / np.sqrt(2 * n_data)
    noise = rng.normal(size=(n_sims + 1, 2 * n_data)) @ root
    truth = np.exp(x) if kind == "curved" else x + 1
    block = {
        "class": "covlike_cobaya." + ("MatchingPrior" if n_sims >= 60 else "ExactCoverage"),
        "data": truth + noise[0],
        "simulations": truth + noise[1:],
        "model": (lambda m, c: c * np.exp(m * x)) if kind == "curved" else lambda m, c: m * x + c,
        "n_params": 2,
    }
    if kind == "templates":
        block["templates"] = {"vectors": [x**2]}
    elif kind == "patches":
        block.update(data=truth + noise[0] / 3, covariance_scale=1 / 9)
    elif kind == "covariance":
        block.update(simulations=None, covariance=np.cov(noise[1:].T), n_sims=n_sims)
    elif kind == "jackknife":
        mean = truth + noise[1:].mean(axis=0)
        rows = mean - (truth + noise[1:] - mean) / (n_sims - 1)
        block.update(data=mean, simulations=rows, resampling="jackknife")
    elif kind == "prior":
        block["class"] = "covlike_cobaya.TDistribution"
        block["covariance_prior"] = {"covariance": root.T @ root}
    elif kind == "known":
        block["class"] = "covlike_cobaya.MatchingGaussian"
        block["known_covariance"] = 0.05**2 * np.outer(x**2, x**2)
        block["data"] += 0.05 * rng.normal() * x**2
    return block, truth


def verdict(block):
    params = {name: {"prior": {"min": -5, "max": 5}, "ref": 1} for name in "mc"}
    with Evaluator({"likelihood": {"run": block}, "params": params}) as run:
        return check_run(run, n_splits=15)


def spoil(fault, block, truth, rng):
    data, rows = block["data"], block["simulations"]
    if fault == "forgotten covariance_scale of 1/10":
        block["data"] = truth + (data - truth) / 10**0.5
    elif fault == "simulations scatter 30 % too little":
        block["simulations"] = truth + 0.7 * (rows - truth)
    elif fault == "second half scatters 20 % more":
        rows[len(rows) // 2 :] += 0.2 * (rows[len(rows) // 2 :] - truth)
    elif fault == "one simulation 10 % too high":
        rows[rng.integers(len(rows))] *= 1.1
    elif fault == "Hartlap":
        block["class"] = "covlike_cobaya.Hartlap"
    return block


def sound_runs(rng, count=200):
    failed = 0
    for i in range(count):
        kind, sizes = KINDS[i % len(KINDS)], SIZES[i // len(KINDS) % len(SIZES)]
        if not (found := verdict(sound_run(kind, *sizes, rng)[0])).passed:
            failed += 1
            print(f"  {kind} at n_data, n_sims = {sizes}: {found.recommendation[:150]}")
    timing.report(f"per cent of {count} sound runs that fail", 100 * failed / count)


def wrong_runs(rng):
    for fault in (
        "forgotten covariance_scale of 1/10",
        "simulations scatter 30 % too little",
        "second half scatters 20 % more",
        "one simulation 10 % too high",
        "Hartlap",
    ):
        runs = [spoil(fault, *sound_run("plain", 40, 150, rng), rng) for _ in range(10)]
        print(f"{fault}: {sum(not verdict(block).passed for block in runs)} of 10 fail")


if __name__ == "__main__":
    logging.disable()
    sound_runs(np.random.default_rng(1))
    wrong_runs(np.random.default_rng(1))
