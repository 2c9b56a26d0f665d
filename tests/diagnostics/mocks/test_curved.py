"""Curved posteriors, with slow and fast parameters, against grids and chains."""

import itertools
from dataclasses import replace
from functools import cache
from importlib import import_module

import numpy as np
import pytest
from runs import uniform
from scipy.special import softmax
from support import ROOT
from toys import curved
from toys.survey import Survey, constrained

from covlike_cobaya import InputError, core
from covlike_cobaya.diagnostics.mocks import fit_mocks, summarize
from covlike_cobaya.diagnostics.mocks.reading import read_mocks
from covlike_cobaya.diagnostics.mocks.surrogate.linear import linear_parameters
from covlike_cobaya.diagnostics.mocks.truth import find_truth
from covlike_cobaya.diagnostics.parallel import Evaluator

pytestmark = pytest.mark.slow


@cache
def fitted(kind, templates):
    """The fits, and how often the slow theory ran for them."""
    before = curved.Spectrum.n_calls
    truth = {name: curved.TRUTH[name] for name in ("log_a", "slope", "b")} | {"log_a": 0.1}
    return fit_mocks(curved.info(kind, templates), truth), curved.Spectrum.n_calls - before


@cache
def on_a_grid(kind, mock):
    """The means and widths of log_a, slope and b, with the templates integrated out."""
    block = curved.info(kind, templates=True)["likelihood"]["toy"]
    like = core.load_likelihood(block, data=block["test_simulations"][mock])
    grid, logs = [], []
    for log_a, slope in itertools.product(np.arange(-0.975, 1, 0.05), np.arange(0.025, 2, 0.05)):
        power = curved.spectrum(log_a, slope)
        # The data fix b² e^log_a, so only these values of b matter.
        for b in 2.3 * np.exp(-log_a / 2) * np.linspace(0.8, 1.2, 21) - 0.3:
            predicted = core.Predicted(curved.multipoles(power, b), curved.counterterms(power))
            if b < 4:
                grid.append([log_a, slope, b])
                logs.append(like.log_like({}, predicted) - log_a / 2)  # The steps in b shrink so.
    grid, weights = np.array(grid), softmax(logs)
    return weights @ grid, np.sqrt(weights @ (grid - weights @ grid) ** 2)


@pytest.mark.parametrize("templates", [False, True], ids=["sampled", "templates"])
@pytest.mark.parametrize("kind", ["Hartlap", "MatchingPrior"])
def test_a_mock_gets_the_posterior_of_a_grid_from_few_slow_calls(kind, templates):
    found, n_slow_calls = fitted(kind, templates)
    mean, sigma = on_a_grid(kind, 3)
    assert not any(fit.flag for fit in found.mocks)
    assert (found.mocks[3].mean[:3] - mean) / sigma == pytest.approx(0, abs=0.07)
    assert found.mocks[3].sigma[:3] == pytest.approx(sigma, rel=0.06)
    assert found.n_slow_calls <= n_slow_calls < 1.1 * found.n_slow_calls < 330
    assert n_slow_calls < found.n_model_calls / 3


def test_the_priors_of_counterterms_count_alike_as_templates_and_as_parameters():
    sampled, marginalised = (fitted("Hartlap", templates)[0] for templates in (False, True))
    for name, effect in marginalised.constraints.items():
        assert effect.share == pytest.approx(sampled.constraints[name].share, abs=0.03)
        assert effect.pull_error == pytest.approx(sampled.constraints[name].pull_error, rel=0.1)
    assert max(effect.share for effect in marginalised.constraints.values()) > 0.15


def test_an_unknown_pull_of_the_priors_does_not_excuse_a_projection_effect():
    found, _ = fitted("Hartlap", False)
    assert found.constraints["slope"].pull_error > 0.3 * found.mocks[0].sigma[1]
    # Many mocks, with their means at the truth of the slope; then all 0.5 error bars above it.
    centred = found.truth[1] - np.mean([fit.mean[1] for fit in found.mocks])

    def with_slope_moved(of_means, of_peak):
        move, sigma = np.eye(5)[1], found.mocks[0].sigma[1]
        mocks = [
            replace(fit, mean=fit.mean + (centred + of_means * sigma) * move) for fit in found.mocks
        ]
        effect = replace(found.constraints["slope"], pulls=0.0)
        peak = found.truth + of_peak * sigma * move
        changes = {"mocks": mocks * 20, "peak": peak, "constraints": {"slope": effect}}
        return summarize(replace(found, judged=["slope"], **changes))

    assert "projection effect" in with_slope_moved(0.5, 0).problems[0]
    pulled = with_slope_moved(0.5, 0.5)
    assert "may pull it that far" in pulled.remarks[0]
    assert not any("biased" in problem for problem in pulled.problems)


def test_only_parameters_that_are_linear_together_and_free_count_as_linear():
    model = "lambda x, a, s, c, d, e, f: a * (np.exp(-s * x) + c * x**3 + d * np.sin(9 * x))"
    model += " + e * np.cos(20 * x) + f * np.cos(30 * x)"
    params = {name: uniform(-3, 3, ref=0.5) for name in "ascdef"}
    survey = Survey(model, params, mean=np.exp(-2 * np.linspace(0, 1, 30)))
    with Evaluator(constrained(survey.info(), "likelihood", "lambda f: -f**2")) as run:
        truth = find_truth(run, read_mocks(run), {}, seed=0)
        is_linear = linear_parameters(run, run.likelihoods, truth, truth.centre.point + 0.1)
    assert list(itertools.compress(run.names, is_linear)) == ["c", "d", "e"]


def test_it_gives_up_after_the_trial_mocks_if_no_polynomial_can_follow(capsys):
    info = curved.info(n_tests=500, model=None)
    info["likelihood"]["toy"]["requires"] = ["multipoles"]
    info["likelihood"]["toy"]["model"] = (
        "lambda _self: _self.provider.get_result('multipoles')"
        " + 0.3 * (_self.provider.get_param('slope') > 1.02)"
    )
    with pytest.raises(InputError, match=r"rest were not tried\. It seems that no polynomial"):
        fit_mocks(info, method="surrogate")
    assert "model calls, 280 of them slow" in capsys.readouterr().err


def test_the_boss_full_shape_against_a_chain(real_data, monkeypatch):
    monkeypatch.setenv("COVLIKE_DATA", str(real_data))
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    table = import_module("full_shape_table")
    info, before = table.run("Calibrated", n_tests=10), table.Spectra.n_calls
    found = fit_mocks(info)
    assert table.Spectra.n_calls - before <= 400
    assert not any(fit.flag for fit in found.mocks)
    # This chain is worth about 700 points, so its own means are uncertain by 0.04 σ.
    chain = table.chain(table.log_posterior(table.with_mock_as_data(info, 1)), 1, 4000, seed=0)
    mean, sigma = chain.mean(axis=(0, 1)), chain.std(axis=(0, 1))
    assert (found.mocks[1].mean - mean) / sigma == pytest.approx(0, abs=0.15)
    assert found.mocks[1].sigma == pytest.approx(sigma, rel=0.1)
