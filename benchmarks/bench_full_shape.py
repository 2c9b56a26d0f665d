"""`covlike mocks` on a BOSS full-shape fit. Needs $COVLIKE_DATA.

To run only some parts, name them:

    accuracy   100 mocks of each kind of run, five of them against long chains (25 minutes)
    speed      the time for a mock against that of a chain, and for 100 to 1000 mocks (25 minutes)
    joint      two surveys, with 17 parameters (5 minutes)
    real       the example with CAMB and velocileptors, which must be installed (6 minutes)

All but the last take the theory from a table; see full_shape_table.py.
"""

import timing  # isort: skip

import importlib.util
import logging
import os
import sys
import time

import emcee
import full_shape_table as table
import numpy as np
from cobaya.yaml import yaml_load_file
from real_data import DATA, ROOT, present

from covlike_cobaya.diagnostics.mocks import fit_mocks, summarize

#: The cosmology with which the Patchy mocks were made.
PATCHY = {"H0": 67.77, "omch2": 0.1189, "omegam": 0.3071, "sigma8": 0.8288}


def fitted(title, info, **options):
    """The fits of a run's mocks, and the seconds that they took."""
    calls_before, start = table.Spectra.n_calls, time.process_time()
    found = fit_mocks(info, **options)
    seconds, n_flagged = time.process_time() - start, sum(bool(fit.flag) for fit in found.mocks)
    print(
        f"{title}: {len(found.mocks)} mocks, {n_flagged} flagged, {seconds:.0f} s, "
        f"{table.Spectra.n_calls - calls_before} slow calls of {found.n_model_calls}",
        flush=True,
    )
    return found, seconds


def long_chain(info, index, steps):
    """Its means and widths, and the seconds that it would need for an error of one error bar."""
    likelihoods = table.with_mock_as_data(info, index)
    start = time.process_time()
    chain = table.chain(table.log_posterior(likelihoods), len(likelihoods), steps, seed=index)
    seconds_a_step = (time.process_time() - start) / (table.BURN_IN + steps)
    tau = 10 * emcee.autocorr.integrated_time(chain[::10], tol=0).max()
    n_walkers = chain.shape[1]
    return chain.mean(axis=(0, 1)), chain.std(axis=(0, 1)), seconds_a_step * tau / n_walkers


def compare(title, found, chains, places):
    """The chains' first parameters are those at these ``places`` in the fits."""
    shifts, changes = [], []
    for fit, (mean, sigma, _) in zip(found.mocks, chains, strict=False):
        shifts.append((fit.mean[places] - mean[: len(places)]) / sigma[: len(places)])
        changes.append(fit.sigma[places] / sigma[: len(places)] - 1)
    timing.report(f"{title}: largest shift of a mean, in σ", np.abs(shifts).max())
    timing.report(f"{title}: largest change of a width", np.abs(changes).max())


def accuracy():
    for kind in "Calibrated", "MatchingPrior":
        chains = [long_chain(table.run(kind, n_tests=5), index, 50_000) for index in range(5)]
        for templates in False, True:
            title = f"{kind}, {'four templates' if templates else 'ten parameters'}"
            found, _ = fitted(title, table.run(kind, templates=templates, n_tests=100))
            compare(title, found, chains, list(range(found.n_sampled)))


def speed():
    """Our time includes the training and the theory's calls, and the chain's has no burn-in."""
    for kind, counts in ("MatchingPrior", [100]), ("Calibrated", [100, 300, 1000]):
        info = table.run(kind, n_tests=1000)
        for count in counts:
            found, seconds = fitted(kind, info, max_mocks=count)
            timing.report(f"{kind}, {count} mocks: seconds a mock", seconds / count)
            if count == 100:
                errors = [fit.sampling_error for fit in found.mocks[:3]]
                costs = [long_chain(info, i, 20_000)[2] / errors[i] ** 2 for i in range(3)]
                timing.report("  seconds for a chain with the same error", np.mean(costs))
                timing.report("  the chain's time over ours", np.mean(costs) / (seconds / count))


def joint():
    info = table.run("Calibrated", surveys=["", "_b"], n_tests=100)
    found, _ = fitted("Two surveys", info)
    not_linear = [0, 1, 2, 3, 4, 5, 10, 11, 12]
    chains = []
    for index in range(2):
        log_marginal = table.log_marginal(table.with_mock_as_data(info, index))
        chain = table.chain(log_marginal, 2, 12_000, seed=index, n_biases=3)
        chains.append((chain.mean(axis=(0, 1)), chain.std(axis=(0, 1)), None))
    compare("Two surveys", found, chains, not_linear)


def real():
    if not all(map(importlib.util.find_spec, ["camb", "velocileptors"])):
        print("Skipped: this part needs camb and velocileptors.")
        return
    os.chdir(ROOT)
    os.environ["COVLIKE_DATA"] = str(DATA)
    start = time.process_time()
    found = fit_mocks(yaml_load_file("yaml_examples/boss/full_shape.yaml"), PATCHY, judge=PATCHY)
    timing.report("CAMB and velocileptors: minutes", (time.process_time() - start) / 60)
    print(f"{found.n_slow_calls} slow calls of {found.n_model_calls}")
    summary = summarize(found)
    print(f"{len(summary.fits)} mocks were fitted.", *summary.problems, sep="\n")
    for name in PATCHY:
        each = summary.parameters[name]
        print(
            f"  {name}: coverage {each.coverage:.3f} ± {each.coverage_error:.3f}; the mean is off "
            f"by {each.bias / each.mean_error:+.2f} σ, and the peak by "
            f"{(each.peak - each.truth) / each.mean_error:+.2f} σ"
        )


PARTS = {"accuracy": accuracy, "speed": speed, "joint": joint, "real": real}

if __name__ == "__main__" and present("boss_pk", "boss_eft"):
    logging.disable(logging.WARNING)
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
