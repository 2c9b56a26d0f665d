"""Reweighting chains with flat-prior templates or a covariance_prior."""

import shutil

import numpy as np
import pytest
from cobaya import get_model, run
from cobaya.yaml import yaml_load_file
from pins.folders import stored
from runs import short_chain
from scipy import integrate, stats
from support import CLASSES, expected_log_like, random_covariance, read_columns, run_tool
from toys.bowl import BOWL

from covlike_cobaya import InputError
from covlike_cobaya.diagnostics.reweighting import read_chain, reweight

STORED = stored("release_0_1")
COVARIANCE = random_covariance(np.random.default_rng(1), 10)
TEMPLATES = np.array([np.linspace(1, 3, 10), np.linspace(-1, 2, 10) ** 2])


def noisy_bowl(kind, **options):
    return BOWL.info(kind, **{"covariance": COVARIANCE.tolist(), "n_sims": 25, **options})


def residuals(columns):
    return np.c_[columns["a"], columns["b"], np.ones((len(columns["a"]), 8))]


def direct(info, columns):
    model = get_model(info)
    values = [-2 * model.loglike(point)[0] for point in residuals(columns)[:, :2]]
    return pytest.approx(values, rel=1e-5, abs=1e-5)


def in_python(prefix, form, **sizes):
    reweight(read_chain(prefix), form, **sizes).write()
    return f"{prefix}.post.{form}"


def in_post(prefix, **options):
    added = {"mine": {"class": "covlike_cobaya.Reweighted", **options}}
    step = {"suffix": "new", "remove": {"likelihood": "mine"}, "add": {"likelihood": added}}
    run({"output": prefix, "post": step})
    return f"{prefix}.post.new"


@pytest.mark.slow
@pytest.mark.parametrize("start", ["Hartlap", "MatchingPrior"])
def test_one_template_against_quadrature(start):
    info = noisy_bowl(start, n_params="auto", templates={"vectors": TEMPLATES[:1].tolist()})
    chain = read_chain(short_chain(info, "run", rows=5))
    for form in CLASSES:
        result = reweight(chain, form, n_params=2)
        assert result.switch.new.n_params == 3
        columns = read_columns(result.write()[0])

        def density(amplitude, residual, form=form):
            r = residual - amplitude * TEMPLATES[0]
            return np.exp(expected_log_like(form, r @ np.linalg.solve(COVARIANCE, r), 25, 10, 3))

        expected = [
            -2 * np.log(integrate.quad(density, -30, 30, (r,), epsabs=0, points=[0])[0])
            for r in residuals(columns)
        ]
        assert columns["chi2__mine"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "templates", [{"vectors": TEMPLATES.tolist()}, {"model": f"lambda: {TEMPLATES.tolist()}"}]
)
@pytest.mark.parametrize("normalized", [False, True])
def test_templates_by_both_routes_and_again(templates, normalized):
    options = {"n_params": 2, "templates": templates, "normalized": normalized}
    prefix = short_chain(noisy_bowl("TDistribution", chi2_param="c", **options), "run", rows=8)
    first = in_python(prefix, "hartlap")
    second = in_post(first, form="matching_prior")
    third = in_python(second, "exact_coverage")
    for output, name in [(first, "Hartlap"), (second, "MatchingPrior"), (third, "ExactCoverage")]:
        columns = read_columns(f"{output}.1.txt")
        assert columns["chi2__mine"] == direct(noisy_bowl(name, **options), columns)


@pytest.mark.parametrize(("n_sims", "dof"), [(25, 30.5), (6, 14)])
def test_a_covariance_prior_counts_as_more_simulations(n_sims, dof):
    rows = np.random.default_rng(2).standard_normal((n_sims, 10))
    info = noisy_bowl(
        "TDistribution",
        covariance=None,
        simulations=rows.tolist(),
        n_sims=None,
        covariance_prior={"covariance": COVARIANCE.tolist(), "dof": dof},
        n_params=2,
        normalized=True,
    )
    prefix = short_chain(info, "run", rows=8)
    scatter, nu = (dof - 11) * COVARIANCE + (n_sims - 1) * np.cov(rows.T), dof + n_sims - 1

    # Hartlap's form is then the Gaussian with the posterior mean of the covariance.
    hartlap = in_post(prefix, form="hartlap")
    columns = read_columns(f"{hartlap}.1.txt")
    gaussian = stats.multivariate_normal(cov=stats.invwishart(nu, scatter).mean())
    assert -0.5 * columns["chi2__mine"] == pytest.approx(gaussian.logpdf(residuals(columns)), 1e-5)

    result = reweight(read_chain(hartlap), "matching_prior", n_params=2)
    assert f"counts as {dof} more simulations" in result.notes[0]
    columns = read_columns(result.write()[0])
    chi2 = nu * (residuals(columns).T * np.linalg.solve(scatter, residuals(columns).T)).sum(0)
    expected = -2 * expected_log_like("matching_prior", chi2, nu + 1, 10, 2)
    assert np.diff(columns["chi2__mine"]) == pytest.approx(np.diff(expected), abs=1e-4)

    back = in_python(f"{hartlap}.post.matching_prior", "t_distribution")
    columns = read_columns(f"{back}.1.txt")
    student = stats.multivariate_t(shape=scatter / (nu - 9), df=nu - 9)
    assert -0.5 * columns["chi2__mine"] == pytest.approx(student.logpdf(residuals(columns)), 1e-5)


@pytest.mark.slow
def test_a_bootstrap_counts_its_patches():
    options = {"resampling": "bootstrap", "n_patches": 40, "n_params": 2}
    options |= {"covariance": None, "n_sims": 300}
    options["simulations"] = np.random.default_rng(3).standard_normal((320, 10)).tolist()
    prefix = short_chain(noisy_bowl("Hartlap", **options), "run", rows=5)
    columns = read_columns(reweight(read_chain(prefix), "matching_prior").write()[0])
    assert columns["chi2__mine"] == direct(noisy_bowl("MatchingPrior", **options), columns)


def test_the_old_chain_is_not_changed():
    chain = read_chain(short_chain(noisy_bowl("Hartlap"), "run", rows=20))
    before = chain.tables["1"].copy()
    result = reweight(chain, "exact_coverage", n_params=2, skip=5)
    assert (chain.tables["1"] == before).all()
    columns = read_columns(result.write()[0])
    assert columns["chi2__mine"] == direct(noisy_bowl("ExactCoverage", n_params=2), columns)
    mean = np.average(columns["a"], weights=columns["weight"])
    assert result.parameters["a"].new_mean == pytest.approx(mean)


@pytest.mark.slow
def test_a_chain_of_release_0_1_needs_its_record_renewed(tmp_path, monkeypatch):
    pytest.importorskip("cobaya", "3.6.2")
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))
    for name in ("flat_templates", "covariance_prior"):
        with pytest.raises(InputError, match="--resume --test"):
            reweight(read_chain(name), "hartlap")
    run_tool("cobaya-run", "flat_templates.input.yaml", "--resume", "--test")
    assert np.array_equal(*(np.loadtxt(f"{at}/flat_templates.1.txt") for at in (".", STORED)))
    columns = read_columns(reweight(read_chain("flat_templates"), "hartlap").write()[0])
    info = yaml_load_file("flat_templates.input.yaml")
    info["likelihood"]["line"]["class"] = "covlike_cobaya.Hartlap"
    model = get_model(info)
    expected = [-2 * model.loglike(point)[0] for point in np.c_[columns["m"], columns["c"]]]
    assert columns["chi2__line"] == pytest.approx(expected, abs=1e-5)
