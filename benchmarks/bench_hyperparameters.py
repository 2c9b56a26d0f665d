"""The cost of a step of HyperparameterMatrix with 3 correlated sets, and its weights on eBOSS."""

from timing import best_times, report  # isort: skip

import logging
from itertools import count
from os import chdir

import numpy as np
from cobaya import get_model, run
from cobaya.yaml import yaml_load_file
from real_data import DATA, ROOT, present
from scipy.linalg import cho_factor, cho_solve


def steps(n_data):
    """Calls that each make one step to a point that no cache holds."""
    rng = np.random.default_rng(0)
    modes = rng.standard_normal((n_data, 20))
    covariance, owner = np.eye(n_data) + modes @ modes.T / 20, np.arange(n_data) * 3 // n_data
    data, shape = rng.standard_normal((2, n_data))
    options = {"data": data, "covariance": covariance, "model": lambda m: m * shape}
    options |= {"class": "covlike_cobaya.HyperparameterMatrix"}
    options |= {"datasets": {name: np.flatnonzero(owner == i) for i, name in enumerate("abc")}}
    info = {"likelihood": {"joint": options}, "params": {"m": [-9, 9]}, "debug": logging.ERROR}
    model, precision, tick = get_model(info), np.linalg.inv(covariance), count()
    like = model.likelihood["joint"]

    def new():
        return 1 + 1e-9 * next(tick)

    def weights():
        return {"alpha_a": new(), "alpha_b": 0.5, "alpha_c": 2}

    def refactorize():
        scale = np.array([new(), 0.5, 2])[owner] ** -0.5
        factor = cho_factor(covariance * np.outer(scale, scale), check_finite=False)
        return data @ cho_solve(factor, data, check_finite=False), np.log(
            factor[0].diagonal()
        ).sum()

    return {
        "dense": lambda: data @ precision @ data,
        "refactorize": refactorize,
        # All that a sampler calls: Cobaya's priors and bookkeeping, the model and the likelihood.
        "full": lambda: model.logposterior([new(), new(), 0.5, 2]),
        "alpha": lambda: model.logposterior([1, new(), 0.5, 2]),
        # What Cobaya calls on the likelihood itself, its cache look-ups included.
        "full, own": lambda: like.check_cache_and_compute({**weights(), "m": new()}, []),
        "alpha, own": lambda: like.check_cache_and_compute({**weights(), "m": 1}, []),
    }


def speed():
    small, large = steps(200), steps(2000)
    keys = ("full", "full, own", "dense", "refactorize")
    full, own, dense, again = best_times(*(large[key] for key in keys), rounds=30)
    report("n_data = 2000, full step (logposterior), ms", 1e3 * full)
    report("full step over a dense r @ P @ r", full / dense)
    report("  the likelihood and model alone, with no priors", own / dense)
    report("refactorising over a full step", again / full)
    for key, what in ("alpha, own", "the likelihood"), ("alpha", "logposterior"):
        at_200, at_2000 = best_times(small[key], large[key], rounds=40)
        report(f"step in alpha alone, {what}, at n_data = 2000, microseconds", 1e6 * at_2000)
        report("  over the same at n_data = 200", at_2000 / at_200)


def eboss():
    """Two chains of the example: as it stands, and with the ELG errors halved."""
    data = DATA / "eboss_lrg_elg"
    if not present(data.name):
        return
    chdir(ROOT)  # the example names its model from there
    info = yaml_load_file("yaml_examples/hyperparameters/eboss.yaml")
    like = info["likelihood"]["eboss"]
    stated, chains = np.loadtxt(data / like["covariance"]), []
    for shrink in 1, 2:
        scale = np.repeat([1, 1 / shrink, 1], 90)
        like.update(path=str(data), covariance=stated * np.outer(scale, scale))
        sampler = run(info, output=False, debug=logging.ERROR)[1]
        chains.append(sampler.samples(skip_samples=0.3, to_getdist=True))
    before, after = chains
    for name in "alpha_lrg", "alpha_elg", "alpha_cross":
        print(f"eBOSS {name}: {before.mean(name):.3f} +/- {before.std(name):.3f}")
    ratio = before.mean("alpha_elg") / after.mean("alpha_elg")
    report("eBOSS alpha_elg, before over after halving its errors (4 is ideal)", ratio)
    others = [*info["params"], "alpha_lrg", "alpha_cross"]
    shift = max(abs(after.mean(name) - before.mean(name)) / before.std(name) for name in others)
    report("largest shift of another parameter, in standard deviations", shift)


if __name__ == "__main__":
    speed()
    eboss()
