"""Build the Cobaya runs that the tests need.

A `Run` holds one likelihood's usual options, and a test names only what it changes::

    run = Run("fit", "Gaussian", {"m": uniform(0, 2)}, data=[1], covariance=[[4]], model=...)
    run.info()                                   # what a run file would hold
    run.model("Hartlap", n_sims=30)              # Cobaya's model, with another class
    run.load(covariance=None, simulations=rows)  # the core's likelihood; None drops an option

The runs that several test files share are in toys/.
"""

import copy
from pathlib import Path

import cobaya
from cobaya.yaml import yaml_dump
from support import CLASSES

from covlike_cobaya import core
from covlike_cobaya.diagnostics.check import check_run
from covlike_cobaya.diagnostics.parallel import Evaluator


class Run:
    """A run with one likelihood of this package.

    ``name`` is the likelihood's name in the run, and ``options`` are its options. ``kind`` is its
    class, such as "Hartlap"; a form's name, such as "hartlap", stands for the form's class.
    ``params`` is the run's block of that name, and ``point`` is where `log_like` evaluates it.
    """

    def __init__(self, name, kind, params, *, point=None, **options):
        self.name, self.kind, self.params = name, kind, params
        self.point, self.options = point, options

    def block(self, kind=None, **changes):
        """The likelihood's entry in a run file. An option given as None is left out."""
        kind = kind or self.kind
        block = {"class": f"covlike_cobaya.{CLASSES.get(kind, kind)}", **self.options, **changes}
        return {option: value for option, value in block.items() if value is not None}

    def info(self, kind=None, *, run_params=None, **changes):
        """The whole run. ``run_params`` adds parameters, or replaces those of the same name."""
        params = copy.deepcopy(self.params) | (run_params or {})
        return {"likelihood": {self.name: self.block(kind, **changes)}, "params": params}

    def model(self, kind=None, **changes):
        """Cobaya's model of the run."""
        return model_of(self.info(kind, **changes))

    def log_like(self, kind=None, *, point=None, **changes):
        """ln L, through Cobaya."""
        return self.model(kind, **changes).loglike(point or self.point, return_derived=False)

    def load(self, kind=None, **changes):
        """The core's `Likelihood`, with no Cobaya."""
        return core.load_likelihood(self.block(kind, **changes))


def uniform(low, high, **more):
    """A parameter with a flat prior. ``more`` may give its ref, proposal or latex."""
    return {"prior": {"min": low, "max": high}, **more}


def normal(mean, sigma):
    """A parameter with a Gaussian prior."""
    return {"prior": {"dist": "norm", "loc": mean, "scale": sigma}}


def model_of(info):
    """Cobaya's model of a run, without the warning that it logs for a sampler or an output."""
    blocks = ("likelihood", "theory", "params", "prior")
    return cobaya.get_model({name: info[name] for name in blocks if name in info})


def save(info, name="run.yaml"):
    """Write a run file, and return its name."""
    Path(name).write_text(yaml_dump(info), encoding="utf-8")
    return name


def short_chain(info, prefix, rows=40, **mcmc):
    """Sample a few rows with a fixed seed, and return the chain's prefix."""
    sampler = {"mcmc": {"max_samples": rows, "seed": 1, "measure_speeds": False, **mcmc}}
    cobaya.run({**info, "sampler": sampler, "output": str(prefix)})
    return str(prefix)


def check(info, n_splits=4, **settings):
    """The result of `check_run`. Few splits are enough unless a test reads a measured coverage."""
    with Evaluator(info) as run:
        return check_run(run, n_splits=n_splits, **settings)
