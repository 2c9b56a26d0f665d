"""A small likeness of a full-shape fit, with synthetic mocks.

A slow theory gives a spectrum from its amplitude and slope. The model is quadratic in the bias b,
and linear in two counterterms. Amplitude and bias trade off along a curve.
"""

import numpy as np
from cobaya import Theory
from runs import normal, uniform

X = np.linspace(0.1, 1, 15)
TRUTH = {"log_a": 0.0, "slope": 1.0, "b": 2.0, "c0": 0.0, "c1": 0.0}
#: The widths of the priors on c0 and c1.
WIDTHS = [2.0, 0.5]


def spectrum(log_a, slope):
    return np.exp(log_a - slope * X) * (1 + 0.2 * np.sin(12 * X))


def multipoles(power, b, c0=0.0, c1=0.0):
    plain = np.concatenate([(b**2 + 0.6 * b + 0.2) * power, (b + 0.4) * power])
    return plain + np.array([c0, c1]) @ counterterms(power)


def counterterms(power):
    return np.array([np.tile(X**2 * power, 2), np.repeat([1.0, 0.0], len(X))])


class Spectrum(Theory):
    """It counts its calls."""

    n_calls = 0

    def get_requirements(self):
        return ["log_a", "slope"]

    def calculate(self, state, want_derived=True, **params):
        Spectrum.n_calls += 1
        state["power"] = spectrum(*self.provider.get_param(["log_a", "slope"]))

    def get_power(self):
        return self.current_state["power"]


class Bias(Theory):
    def get_requirements(self):
        return ["power"]

    def get_can_support_params(self):
        return ["b", "c0", "c1"]

    def get_can_provide(self):
        return ["multipoles", "counterterms"]

    def calculate(self, state, want_derived=True, **params):
        power = self.provider.get_power()
        state.update(multipoles=multipoles(power, **params), counterterms=counterterms(power))


def draw(n_mocks, seed):
    noise = np.random.default_rng(seed).standard_normal((n_mocks, 2 * len(X)))
    return multipoles(spectrum(0.0, 1.0), 2.0) + 0.25 * noise


def info(kind="MatchingPrior", templates=False, n_tests=12, **options):
    """The run. With ``templates``, c0 and c1 are integrated out and not sampled."""
    block = {
        "class": f"covlike_cobaya.{kind}",
        "data": draw(1, seed=0)[0].tolist(),
        "simulations": draw(60, seed=1).tolist(),
        "test_simulations": draw(n_tests, seed=2).tolist(),
        "model": {"theory": "multipoles"},
        "n_params": 4,
    }
    params = {"log_a": uniform(-1, 1), "slope": uniform(0, 2), "b": uniform(0.5, 4, ref=2)}
    if templates:
        block["templates"] = {"model": {"theory": "counterterms"}, "sigma": WIDTHS}
    else:
        params |= {"c0": normal(0, WIDTHS[0]), "c1": normal(0, WIDTHS[1])}
    theories = {"spectrum": {"external": Spectrum}, "bias": {"external": Bias}}
    return {"theory": theories, "likelihood": {"toy": block | options}, "params": params}
