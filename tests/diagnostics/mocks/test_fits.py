"""The fits of mocks against quadrature and closed forms."""

import copy

import numpy as np
import pytest
from cobaya import get_model
from command_line import calibrated_run
from runs import Run, normal
from scipy import stats
from support import ROOT, factor_or_exponent
from toys.decay import TRUTH, decay
from toys.wave import JACOBIAN, WEIGHTED, wave, wave_in_files

from covlike_cobaya import Emulator, InputError, core
from covlike_cobaya.diagnostics.mocks import fit_mocks, summarize

X = np.linspace(0, 2, 10)
KNOWN = (0.3 * np.outer(np.cos(X), np.cos(X)) + 0.05 * np.eye(10)).tolist()
RAMP = [X.tolist()]
MOVING = "lambda s: [np.exp(-s * np.linspace(0, 2, 10) ** 2)]"
SETS = {"datasets": {"low": "0:5", "high": "5:10"}, "n_params": None}
JUMP = "lambda a, s: (a + 0.4 * (s > 1)) * np.exp(-s * np.linspace(0, 2, 10))"


def by_hand(info, index):
    """The run that a user would write to fit one mock."""
    info = copy.deepcopy(info)
    for block in info["likelihood"].values():
        if "simulations" in block:
            block["data"] = block["simulations"].pop(index)
    return info


def assert_as_quadrature(info, fit, points=(19, 19)):
    """Means, widths and the truth's place against Cobaya's posterior on a grid of ±6 σ."""
    model, size = get_model(info), len(fit.draws.T)
    axes = [fit.mean[i] + fit.sigma[i] * np.linspace(-6, 6, points[i]) for i in range(size)]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, size)
    logs = np.array([model.logpost(point) for point in grid])
    weights = np.exp(logs - logs.max())
    mean = np.average(grid, axis=0, weights=weights)
    sigma = np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weights))
    assert not fit.flag
    assert (fit.mean[:size] - mean) / sigma == pytest.approx(0, abs=0.07)
    assert fit.sigma[:size] == pytest.approx(sigma, rel=0.05)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("Hartlap", {}),
        ("ExactCoverage", {"templates": {"vectors": RAMP}, "select": {"indices": ["0:9"]}}),
        ("MatchingPrior", {"compression": np.kron(np.eye(5), [1, 1]).tolist()}),
        ("TDistribution", {"covariance_prior": {"covariance": (0.16 * np.eye(10)).tolist()}}),
        ("Gaussian", {"templates": {"model": MOVING}}),
        (
            "HyperparameterMatrix",
            {**SETS, "marginalize_alpha": True, "ignore_cross_covariance": True},
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mock_gets_the_posterior_of_its_own_run(kind, options):
    info = decay(n_sims=22).info(kind, **options)
    found = fit_mocks(info, max_mocks=10, method="surrogate")
    assert_as_quadrature(by_hand(info, 3), found.mocks[3])


@pytest.mark.slow
def test_noise_that_the_simulations_lack_is_drawn():
    templates = {"vectors": RAMP, "sigma": [1.5]}
    info = decay(n_sims=100).info("Hartlap", known_covariance=KNOWN, templates=templates)
    found = fit_mocks(info, TRUTH)
    assert_as_quadrature(info, found.data)
    for p in summarize(found).parameters.values():  # 0.3 and 0.2 without the draws
        assert p.scatter / p.mean_error == pytest.approx(1, abs=0.22)
    assert "random draw" in found.notes[-1]


@pytest.mark.slow
def test_a_student_form_with_a_known_covariance_takes_the_general_route():
    info = decay(n_sims=16).info("TDistribution", known_covariance=KNOWN)
    assert_as_quadrature(info, fit_mocks(info, max_mocks=10).data)


def test_an_emulated_mean_brings_its_error():
    file = ROOT / "yaml_examples/emulator/power_law_emulator.npz"
    true = Emulator.load(file).predict(A=200, s=0.5)
    rows = np.random.default_rng(0).multivariate_normal(
        true.mean, true.covariance / 9, 60, method="cholesky"
    )
    info = decay().info(
        "Hartlap", data=rows[0], simulations=rows.tolist()[1:], model={"emulator": str(file)}
    )
    info["params"] = {"A": [120, 280], "s": [0.2, 0.8]}
    found = fit_mocks(info, max_mocks=10, method="surrogate")
    assert_as_quadrature(by_hand(info, 2), found.mocks[2])


@pytest.mark.slow
def test_a_sampled_weight_is_truly_one():
    info = decay().info("HyperparameterMatrix", **SETS, form="hartlap")
    info["params"] |= {"s": 1.0, "alpha_high": {"value": "lambda alpha_low: alpha_low"}}
    found = fit_mocks(info, max_mocks=10)
    assert dict(zip(found.names, found.truth, strict=True))["alpha_low"] == 1
    assert_as_quadrature(by_hand(info, 0), found.mocks[0])


@pytest.mark.slow
def test_calibrated_weights_need_no_more_simulations_than_bins():
    found = fit_mocks(wave(n_sims=28).info(**WEIGHTED, form="calibrated"), max_mocks=10)
    parameters = summarize(found).parameters
    assert parameters["a"].truth == pytest.approx(1.0, abs=0.03)
    assert parameters["b"].truth == pytest.approx(0.5, abs=0.03)


def test_other_likelihoods_and_priors_stay_and_are_named():
    info = decay().info()
    info["likelihood"]["second"] = decay(n_sims=30, noise=-2).block()
    info["likelihood"]["external"] = {"external": "lambda a, s: -np.cosh((a - 10.3) / 0.3) * s"}
    info["likelihood"]["ready"] = {
        "class": "covlike_cobaya.Gaussian",
        "data": [1.05],
        "covariance": [[0.05**2]],
        "model": "lambda s: [s]",
    }
    info["prior"] = {"tilt": "lambda a, s: 20 * s if a < 30 * s else -np.inf"}
    info["params"]["a"] = normal(9.5, 0.5)
    found = fit_mocks(info, max_mocks=10)
    assert_as_quadrature(by_hand(info, 7), found.mocks[7])
    notes = " ".join(found.notes)
    assert "(external, ready) keep" in notes and "priors (a, tilt)" in notes


def test_ten_parameters_against_the_closed_form():
    rng, names = np.random.default_rng(1), [f"p{i}" for i in range(10)]
    design = np.vander(np.linspace(-1, 1, 25), 10) * 10.0 ** np.arange(-5, 5)
    sims, template = rng.standard_normal((60, 25)), rng.standard_normal(25)
    run = Run(
        "like",
        "MatchingPrior",
        {name: {"prior": [-1e9, 1e9], "ref": 0} for name in names},
        data=rng.standard_normal(25),
        simulations=sims,
        model=lambda **p: design @ [p[name] for name in names],
        input_params=names,
        templates={"vectors": [template]},
        n_params=10,
    )
    found = fit_mocks(run.info(), max_mocks=10)
    columns = np.column_stack([design, template])
    m = factor_or_exponent("matching_prior", 59, 25, 11)
    for i, fit in enumerate(found.mocks):
        white = np.linalg.inv(np.linalg.cholesky(np.cov(np.delete(sims, i, axis=0).T)))
        inverse = np.linalg.pinv(white @ columns)
        best = inverse @ white @ sims[i]
        chi2 = ((white @ (sims[i] - columns @ best)) ** 2).sum()
        scale = np.linalg.norm(inverse, axis=1) * np.sqrt((58 + chi2) / (m - 11))
        exact = stats.t(m - 11, best[:10], scale[:10])
        assert (fit.mean - exact.mean()) / exact.std() == pytest.approx(0, abs=0.08)
        assert fit.sigma == pytest.approx(exact.std(), rel=0.06)
        assert fit.below_truth == pytest.approx(exact.cdf(found.truth), abs=0.04)
        assert exact.cdf(fit.upper) == pytest.approx(0.841, abs=0.03)
        assert exact.cdf(fit.lower) == pytest.approx(0.159, abs=0.03)
        assert fit.chi2 == pytest.approx(chi2, abs=0.1)


@pytest.mark.slow
def test_a_mock_is_left_out_of_the_calibration():
    info = calibrated_run(wave_in_files(n_sims=28).info(n_params=2))  # for 30 bins
    found, like = fit_mocks(info, max_mocks=14), core.load_likelihood(info["likelihood"]["toy"])
    rows = like.dataset.simulations
    folds = np.array_split(np.random.default_rng(1).permutation(28), 10)  # 1 is the default seed
    for i, fit in (0, found.mocks[0]), (13, found.mocks[13]):
        (own_fold,) = [fold for fold in folds if i in fold]
        others = np.delete(rows, own_fold, axis=0)
        weighted = np.linalg.solve(like.covariance.recalibrated(others).result.covariance, JACOBIAN)
        covariance = np.linalg.inv(JACOBIAN.T @ weighted)
        sigma = np.sqrt(covariance.diagonal())
        assert (fit.mean - rows[i] @ weighted @ covariance) / sigma == pytest.approx(0, abs=0.07)
        assert fit.sigma == pytest.approx(sigma, rel=0.05)


def test_derived_parameters_follow_unless_they_hold_the_data():
    info = decay().info(chi2_param="plain")
    derived = {"twice": "lambda a: 2 * a", "worse": "lambda plain: plain + 1", "one": "lambda a: 1"}
    derived["rough"] = "lambda a: np.sin(1e4 * a)"
    info["params"] |= {name: {"derived": recipe} for name, recipe in derived.items()}
    found = fit_mocks(info, {"twice": 20}, max_mocks=10)
    assert found.names == ["a", "s", "twice"] and found.truth[2] == 20
    assert found.mocks[0].sigma[2] == pytest.approx(2 * found.mocks[0].sigma[0])
    assert [each.what for each in found.not_judged] == [["rough"]]


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [JUMP, JUMP.replace("+ 0.4 * (s > 1)", "if s < 1.06 else np.nan")], ids=["jump", "nan"]
)
def test_the_bank_takes_over_where_no_polynomial_follows(model, monkeypatch):
    monkeypatch.setattr("covlike_cobaya.diagnostics.mocks.methods._BANK_CALLS", 8000)
    monkeypatch.setattr("covlike_cobaya.diagnostics.mocks.sampling.walkers._ROUNDS", [8])
    info = decay().info(model=model)
    info["params"]["s"] = {"prior": [0, 3], "ref": 0.9}
    found = fit_mocks(info, max_mocks=10)
    banked = [i for i, fit in enumerate(found.mocks) if fit.method == "bank"]
    assert len(banked) >= 5
    assert_as_quadrature(by_hand(info, banked[0]), found.mocks[banked[0]], points=(15, 201))
    if "nan" in model:
        with pytest.raises(InputError, match="no polynomial follows"):
            fit_mocks(info, max_mocks=30, method="surrogate")


@pytest.mark.slow
def test_a_mock_beyond_the_bank_is_flagged_but_the_surrogate_goes_there(monkeypatch):
    monkeypatch.setattr("covlike_cobaya.diagnostics.mocks.methods._BANK_CALLS", 6000)
    info = decay(n_sims=400).info("Hartlap")
    info["likelihood"]["survey"]["simulations"][20] = (17 * np.exp(-2.4 * X)).tolist()
    found = fit_mocks(info, max_mocks=24, method="bank")
    assert [i for i, fit in enumerate(found.mocks) if fit.flag] == [20]
    assert "1 of 24 mocks could not be fitted" in summarize(found).problems[-1]
    assert_as_quadrature(by_hand(info, 20), fit_mocks(info, max_mocks=24).mocks[20])


@pytest.mark.parametrize(
    ("info", "truth", "message"),
    [
        (decay().info("Gaussian", simulations=None, covariance=KNOWN), {}, "no mocks to fit"),
        (decay().info(resampling="jackknife"), {}, "resamplings of the one survey"),
        (decay(n_sims=15).info(), {}, "survey: with the fitted mocks left out"),
        (decay().info(), {"A": 10}, "Did you mean 'a'"),
        (decay().info(), {"s": 4}, "outside its prior"),
    ],
)
def test_refusals(info, truth, message):
    with pytest.raises(InputError, match=message):
        fit_mocks(info, truth)
