"""What templates and known_covariance cost, and what marginalising gains over sampling."""

from timing import report  # isort: skip

import itertools
import logging
import time

import numpy as np
from bench_evaluation import covariance_of, hand_written, ours, ratio
from cobaya import run


def evaluation_cost():
    covariance, rng = covariance_of(2000), np.random.default_rng(0)
    dense, vectors = hand_written(covariance), rng.normal(size=(10, 2000))
    known = np.cov(rng.normal(size=(2000, 3000)))
    for what, options in {
        "10 flat templates": {"templates": {"vectors": vectors}},
        "10 Gaussian templates": {"templates": {"vectors": vectors, "sigma": 1}},
        "a full-rank known covariance": {"known_covariance": known},
        "both": {"known_covariance": known, "templates": {"vectors": vectors}},
    }.items():
        cost = ratio(ours(covariance, **options), dense)
        report(f"MatchingPrior with {what}, n_data = 2000, over a dense inverse", cost)


def effective_samples(sampled, exact_proposal, seed):
    """Those of the slower of two parameters, a second and a model call."""
    x, covariance = np.linspace(0, 1, 100), covariance_of(100)
    vectors = np.cos(np.pi * np.outer(np.arange(2, 12), x))
    design = np.vstack([x, np.ones(100), vectors])
    names = ["m", "c", *(f"b{i}" for i in range(10))][: 12 if sampled else 2]
    proposal = np.linalg.inv(design @ np.linalg.solve(covariance, design.T))
    calls = itertools.count()

    def model(**params):
        next(calls)
        return np.array([params[name] for name in names]) @ design[: len(names)]

    like = {
        "class": "covlike_cobaya.MatchingPrior",
        "data": np.zeros(100),
        "covariance": covariance,
        "n_sims": 300,
        "n_params": len(names),
        "input_params": names,
        "model": model,
        "templates": None if sampled else {"vectors": vectors},
    }
    mcmc = {"seed": seed}  # by default it runs until it has converged
    if exact_proposal:
        covmat = proposal[: len(names), : len(names)]
        mcmc.update(covmat=covmat, covmat_params=names, learn_proposal=False)
        mcmc.update(max_samples=12_000, learn_every=10**9)
    params = {
        name: {"prior": {"min": -50, "max": 50}, "ref": 0, "proposal": width}
        for name, width in zip(names, np.sqrt(proposal.diagonal()), strict=False)
    }
    info = {"likelihood": {"it": like}, "params": params, "sampler": {"mcmc": mcmc}}
    start = time.process_time()
    _, sampler = run(info, debug=logging.ERROR)
    seconds = time.process_time() - start
    samples = sampler.samples(to_getdist=True)
    effective = min(samples.getEffectiveSamples(j) for j in (0, 1))
    return effective / seconds, effective / next(calls)


def main():
    evaluation_cost()
    print("Effective samples a second, 10 templates marginalised over sampled (8 chains each)")
    for exact, what in [(False, "Cobaya's default settings"), (True, "the exact proposal matrix")]:
        # The two take turns, so that a busy machine slows them alike.
        rates = [[effective_samples(s, exact, seed) for s in (0, 1)] for seed in range(8)]
        marginalised, sampled = np.mean(rates, axis=0)
        report(f"  with {what}", marginalised[0] / sampled[0])
        report(
            "    a model call, which is what counts for a slow model", marginalised[1] / sampled[1]
        )


if __name__ == "__main__":
    main()
