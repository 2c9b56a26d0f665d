"""`check_run` fails runs that are wrong, passes sound ones, and recommends the remedy."""

import numpy as np
import pytest
from cobaya import Theory
from runs import check
from support import random_covariance
from toys.line import Line, line_with

from covlike_cobaya import InputError

LINE = Line.draw(15, 200)
SHORT_LINE = Line.draw(8, 30)
TRUE_MEAN = LINE.x + 0.5


@pytest.mark.slow
def test_sound_runs_pass():
    """benchmarks/bench_check.py has 200 of many kinds."""
    runs = [Line.draw(*sizes, seed) for sizes in [(8, 30), (30, 60)] for seed in range(3)]
    assert all(check(line.info("ExactCoverage"), n_splits=10).passed for line in runs)


def test_the_recommendation_follows_the_coverage():
    line = Line.draw(20, 45)
    found = check(line.info("Hartlap"))
    assert not found.passed
    assert not found.likelihoods["line"].forms_agree
    assert found.recommendation.startswith("line: use MatchingPrior with n_params: 2")
    assert check(line.info("MatchingPrior")).passed


def test_with_many_simulations_the_form_does_not_matter():
    found = check(Line.draw(4, 600).info("Hartlap"))
    assert found.passed
    assert found.likelihoods["line"].forms_agree
    assert found.recommendation.startswith("line: keep Hartlap.")


def test_a_compression_from_the_same_simulations_is_caught():
    components = np.linalg.eigh(SHORT_LINE.cov)[1].T[:4]
    found = check(SHORT_LINE.info(compression=components))
    assert found.likelihoods["line"].compression_uses_simulations
    assert found.recommendation.startswith("line: build compression from other simulations")


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"known_covariance": 0.5 * random_covariance(np.random.default_rng(1), 8)},
        {"covariance_prior": {"covariance": np.eye(8)}},
    ],
)
def test_a_bad_fit_is_the_recommendation(options):
    line = SHORT_LINE
    assert not check(line.info("TDistribution", **options)).likelihoods["line"].fit.rejected
    found = check(line.info("TDistribution", data=line.data + 30 * np.cos(9 * line.x), **options))
    assert found.likelihoods["line"].fit.rejected
    assert "does not fit" in found.recommendation


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("MatchingPrior", {}),
        ("MatchingGaussian", {"known_covariance": 0.1 * np.eye(15)}),
        ("TDistribution", {"covariance_prior": {"covariance": np.eye(15)}}),
    ],
)
def test_a_fit_that_is_too_good_fails(kind, options):
    survey = TRUE_MEAN + (LINE.data - TRUE_MEAN) / 4  # 16 times the simulations' volume
    for data in survey, TRUE_MEAN:
        found = check(LINE.info(kind, data=data, **options))
        assert not found.passed
        assert found.likelihoods["line"].fit_too_good
        assert "covariance_scale" in found.recommendation
    scaled = check(LINE.info(kind, data=survey, covariance_scale=1 / 16, **options))
    assert not scaled.likelihoods["line"].fit_too_good


@pytest.mark.slow
def test_the_gain_from_calibrating_is_given_where_there_is_one():
    rng = np.random.default_rng(0)
    white = check(line_with(rng.normal(size=(81, 60))).info())
    gain = white.likelihoods["line"].calibration_gain_percent
    assert gain == pytest.approx(100 * (1 - (20 / 78) ** 0.5), abs=8)  # nearly all that was lost
    assert "use Calibrated" in white.recommendation
    axes = np.linalg.qr(rng.normal(size=(20, 20)))[0]
    rough = line_with(rng.normal(size=(61, 20)) * np.geomspace(1e-3, 1, 20) @ axes)
    assert "Calibrated" not in check(rough.info()).recommendation


@pytest.mark.slow
def test_the_worst_parameter_fails_a_run_whose_average_covers():
    line = line_with(np.random.default_rng(0).normal(size=(401, 2)))
    prior = {"covariance": np.diag([0.45, 2.2]), "dof": 1e7}  # too small for m, too large for c
    info = line.info("TDistribution", model="lambda m, c: [m, c]", covariance_prior=prior)
    found = check(info, n_splits=30)
    measured = found.likelihoods["line"].own.held_out
    assert measured.coverage == pytest.approx(0.683, abs=0.03)
    assert measured.worst_parameter == "m"
    assert measured.worst_coverage == pytest.approx(0.498, abs=0.05)  # erf(√(0.45/2))
    assert not found.passed
    assert "for m" in found.recommendation


@pytest.mark.parametrize(("shift", "factor"), [(0.5, 1), (0, 1.25)])
def test_halves_that_differ_fail(shift, factor):
    sims = LINE.sims.copy()
    sims[100:] = TRUE_MEAN + shift + factor * (sims[100:] - TRUE_MEAN)
    found = check(LINE.info(simulations=sims))
    assert found.likelihoods["line"].halves.differ
    assert "first and second half" in " ".join([found.recommendation, *found.other_problems])
    assert check(LINE.info()).passed


def test_skewness_fails_only_where_it_spoils_the_coverage():
    noise = np.random.default_rng(0).gamma(3, size=(801, 30)) - 3
    found = check(line_with(noise).info(), n_splits=30)
    assert found.passed
    assert found.likelihoods["line"].gaussianity.coverage_is_sound
    assert found.likelihoods["line"].gaussianity.skewed_bins[:2] == [0, 1]

    wild = np.exp(1.5 * np.random.default_rng(0).normal(size=(801, 3)))
    found = check(line_with(0.1 * (wild - wild.mean(axis=0))).info(), n_splits=30)
    assert not found.passed
    assert not found.likelihoods["line"].gaussianity.passed
    assert not found.likelihoods["line"].gaussianity.coverage_is_sound


@pytest.mark.slow
def test_counts_are_judged_for_the_average_and_left_out_bins_are_named():
    rng = np.random.default_rng(0)
    means = np.r_[np.full(4, 0.5), np.full(8, 30.0)]
    line = line_with(rng.poisson(means, (601, 12)) - means)
    counts = {
        "simulations": rng.poisson(means, (600, 12)),
        "model": f"lambda m, c: m * np.array({means.tolist()}) + c",
    }
    tests = check(line.info(data=rng.poisson(means), **counts)).likelihoods["line"].gaussianity
    assert tests.sparse_bins == [0, 1, 2, 3]
    assert set(tests.skewed_bins) <= {0, 1, 2, 3}
    assert tests.chi2_spread < tests.chi2_spread_all_bins

    average = rng.poisson(means, (25, 12)).mean(axis=0)
    found = check(line.info(data=average, covariance_scale=1 / 25, **counts), n_splits=30)
    assert found.passed
    assert found.likelihoods["line"].gaussianity.passed
    assert found.likelihoods["line"].gaussianity.n_averaged == pytest.approx(25)


@pytest.mark.slow
def test_jackknife_rows_are_held_out_and_bootstrap_rows_are_not():
    patches = LINE.sims[:80]
    data = patches.mean(axis=0)
    left_out = (patches.sum(axis=0) - patches) / 79
    found = check(LINE.info(data=data, simulations=left_out, resampling="jackknife"), n_splits=30)
    same = check(LINE.info(data=data, simulations=patches, covariance_scale=1 / 80))
    assert found.passed
    own = found.likelihoods["line"].own
    assert own.sigma == pytest.approx(same.likelihoods["line"].own.sigma)
    assert own.held_out.coverage == pytest.approx(0.68, abs=0.07)

    drawn = patches[np.random.default_rng(0).integers(80, size=(500, 80))].mean(axis=1)
    info = LINE.info("Hartlap", data=data, simulations=drawn, resampling="bootstrap", n_patches=80)
    found = check(info)
    line = found.likelihoods["line"]
    assert line.n_sims == 69  # 1 + 1/(1/79 + 1/499)
    assert line.held_out is line.gaussianity is line.halves is None
    assert "none can serve as independent data" in " ".join(line.notes)
    assert "use MatchingPrior" in found.recommendation
    with pytest.raises(InputError, match="measure-at"):
        check(info, measure_at=40)


def test_a_theorys_own_error_is_shown():
    class Broken(Theory):
        params = {"m": None, "c": None}  # noqa: RUF012

        def calculate(self, state, want_derived=True, **params):
            raise ValueError("the table of transfer functions is missing")

        def get_line(self):
            return self.current_state["line"]

    with pytest.raises(InputError, match="transfer functions is missing") as error:
        check(LINE.info(model={"theory": "line"}) | {"theory": {"broken": Broken}})
    assert "ref" not in str(error.value).split()
