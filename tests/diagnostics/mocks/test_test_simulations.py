"""The option test_simulations: mocks that had no part in the covariance."""

import cobaya
import numpy as np
import pytest
from runs import short_chain, uniform
from support import ROOT
from toys.survey import Survey, X

from covlike_cobaya import Emulator, InputError
from covlike_cobaya.diagnostics.mocks import fit_mocks, summarize

SURVEY, OTHERS = Survey(n_sims=60), Survey(n_sims=200, seed=1).sims
DESIGN = np.column_stack([X**0, X])


@pytest.mark.parametrize("kind", ["Gaussian", "Calibrated"])
def test_they_are_fitted_under_the_very_covariance_of_the_chain(kind):
    options = {"select": {"x_max": 0.8}, "covariance_scale": 0.25}
    found = fit_mocks(SURVEY.info(kind, test_simulations=OTHERS, **options), max_mocks=10)
    kept = X <= 0.8
    weighted = np.linalg.solve(SURVEY.load(kind, **options).density.matrix(), DESIGN[kept])
    covariance = np.linalg.inv(DESIGN[kept].T @ weighted)
    scaled = OTHERS.mean(axis=0) + 0.5 * (OTHERS - OTHERS.mean(axis=0))
    best, sigma = scaled[:, kept] @ weighted @ covariance, np.sqrt(covariance.diagonal())
    assert found.truth == pytest.approx(best.mean(axis=0), abs=1e-4)
    for fit, expected in zip(found.mocks, best, strict=False):
        assert (fit.mean - expected) / sigma == pytest.approx(0, abs=0.07)
        assert fit.sigma == pytest.approx(sigma, rel=0.05)
    assert found.shared == [] and "no part in its covariance" in found.notes[0]


@pytest.mark.slow
def test_they_show_a_fault_that_shared_mocks_hide():
    mean = SURVEY.sims.mean(axis=0)
    narrow = {"simulations": mean + 0.6 * (SURVEY.sims - mean), "data": SURVEY.with_x(mean)}
    shared = fit_mocks(SURVEY.info("Calibrated", **narrow))
    assert not any("holds the truth" in problem for problem in summarize(shared).problems)
    assert shared.shared == ["toy"] and "partly circular" in shared.notes[0]
    tested = summarize(fit_mocks(SURVEY.info("Calibrated", test_simulations=OTHERS, **narrow)))
    assert "holds the truth in" in tested.problems[0]
    assert tested.advice[0].startswith("The error bars of a, b are too small")


def test_they_serve_a_ready_covariance_and_an_emulated_one():
    ready = {"simulations": None, "covariance": np.cov(SURVEY.sims.T), "n_sims": 60}
    with_rows, without = (
        fit_mocks(SURVEY.info(test_simulations=OTHERS[:10], **options)) for options in ({}, ready)
    )
    assert without.mocks[4].mean == pytest.approx(with_rows.mocks[4].mean)

    file = ROOT / "yaml_examples/emulator/power_law_emulator.npz"
    true = Emulator.load(file).predict(A=200, s=0.5)
    rows = np.random.default_rng(0).multivariate_normal(true.mean, true.covariance, 11)
    block = {"class": "covlike_cobaya.EmulatedCovariance", "emulator": str(file)}
    block |= {"data": rows[0], "test_simulations": rows[1:]}
    found = fit_mocks({"likelihood": {"toy": block}, "params": {"A": [120, 280], "s": 0.5}})
    model = cobaya.get_model({"likelihood": {"toy": block}, "params": {"A": [120, 280], "s": 0.5}})
    grid = np.arange(120.5, 280)
    logs = np.array([model.logpost([value]) for value in grid])
    mean = np.average(grid, weights=np.exp(logs - logs.max()))
    assert found.data.mean[0] == pytest.approx(mean, abs=0.07 * found.data.sigma[0])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (np.vstack([OTHERS[:20], SURVEY.sims[5:7].round(5)]), "2 of these 22 mocks are also among"),
        (OTHERS[:20, :29], r"toy: test_simulations: .*\(20, 29\)"),
        (OTHERS[:9], "there are 9, but a test needs 10"),
        ("absent.txt", "toy: test_simulations: .*absent.txt"),
    ],
    ids=["shared", "too short", "too few", "absent"],
)
def test_refusals(rows, message):
    with pytest.raises(InputError, match=message):
        fit_mocks(SURVEY.info(test_simulations=rows))


@pytest.mark.parametrize("kind", ["MatchingPrior", "Calibrated"])
def test_a_chain_does_not_read_them_and_resumes_after_they_are_added(kind, tmp_path):
    near = {name: uniform(-3, 3, ref=1, proposal=0.05) for name in "ab"}
    prefix = short_chain(SURVEY.info(kind, run_params=near), tmp_path / "chain")
    info = SURVEY.info(kind, run_params=near, test_simulations="absent.txt") | {"resume": True}
    short_chain(info, prefix, rows=60)
    assert len(np.loadtxt(f"{prefix}.1.txt")) == 60
