"""An unknown likelihood that has a correction of its own is found out, and a plain one is not."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import wrapped_likelihoods as theirs
from cobaya.likelihoods.gaussian_mixture import GaussianMixture
from runs import Run


class Settings(theirs.Recursive):
    config = None


class Engine:
    def __init__(self):
        self.itself, self.table = self, np.eye(3)

    def precision(self, n, cov):
        return np.linalg.inv(cov) * (n - len(cov) - 2.0) / (n - 1.0)


class HasEngine(theirs.Recursive):
    def initialize(self):
        self.parts = [SimpleNamespace(engine=Engine())]


def widen(chi2, n=50):
    return n * np.log(1 + chi2 / (n - 1))


class CallsHelper(theirs.Recursive):
    def logp(self, a, **_):
        return -0.5 * widen(a**2)


class Inherits(CallsHelper):
    pass


class ScalesAKnownClass(GaussianMixture):
    def initialize_with_params(self):
        self.covs = np.array(self.covs) * 49 / 47  # Hartlap
        super().initialize_with_params()


def closure(settings):
    return lambda a: -0.5 * a**2 * len(settings)


def with_factor(n, a):
    return -0.5 * a**2 / ((n - 1) / (n - 12 - 2))


def warnings_for(caplog, wraps, **options):
    run = Run("hartlap", "Corrected", {"a": 1}, form="hartlap", n_sims=50, n_data=1)
    run.model(wraps=wraps, **options)
    return [text for text in caplog.messages if "corrected twice" in text]


@pytest.mark.parametrize(
    ("wraps", "options", "where", "is_factor"),
    [
        (Settings, {"config": {"sets": [{"hartlap": {"n": 9}}]}}, "config.sets.hartlap", True),
        (Settings, {"config": {"cov": "cov_Hartlap.txt"}}, "config.cov ('Hartlap')", True),
        (Settings, {"config": {"kind": "Sellentin-Heavens"}}, "config.kind", False),
        (HasEngine, {}, "the source of Engine.precision", True),
        (Inherits, {}, "the source of widen", False),
        (ScalesAKnownClass, {"means": [[0]], "covs": [[[1]]]}, "initialize_with_params", True),
        (closure({"use_hartlap": 1}), {}, "settings.use_hartlap", True),
        (partial(with_factor, 50), {}, "the source of with_factor", True),
        ("lambda a: -25 * np.log1p(a * a / (50 - 1))", {}, "log1p", False),
    ],
)
def test_it_is_named_in_a_warning(caplog, wraps, options, where, is_factor):
    (warning,) = warnings_for(caplog, wraps, **options)
    assert warning.startswith("hartlap: ") and where in warning
    caplog.clear()
    assert bool(warnings_for(caplog, wraps, hartlap_applied=False, **options)) != is_factor


@pytest.mark.parametrize(
    ("wraps", "options"),
    [
        (theirs.Recursive, {}),  # though its module has a class with such a setting
        (theirs.function, {}),
        (Settings, {"config": {"hartlap": False, "percival": None, "n_sims": 100}}),
        ("gaussian_mixture", {"means": [[0]], "covs": [[[1]]]}),
    ],
)
def test_a_plain_likelihood_gets_none(caplog, wraps, options):
    assert warnings_for(caplog, wraps, **options) == []
