"""templates, known_covariance and compression against direct integration."""

import pickle

import numpy as np
import pytest
from scipy import optimize, special, stats
from support import CLASSES, expected_log_like, factor_or_exponent, random_covariance
from toys.line import POINT, Line
from toys.survey import Survey, X

from covlike_cobaya import InputError

LINE = Line.draw()
WIDE = Line.draw(45, 60)  # the matching and exact exponents are below n_data
FAR = Line(LINE.x, LINE.data + 300 * np.cos(9 * LINE.x), LINE.sims)
LINES = [
    pytest.param(LINE, id="plain"),
    pytest.param(WIDE, id="m < n_d", marks=pytest.mark.slow),
    pytest.param(FAR, id="far tail", marks=pytest.mark.slow),
]
INF = np.inf


def templates_of(line):
    return np.array([np.sin(5 * line.x), line.x**2])


def integrated(log_like, residual, covariance, vectors, sigma):
    """ln ∫ L(residual − b·vectors) π(b) db over two amplitudes, by brute force on a grid."""
    precision, sigma = np.linalg.inv(covariance), np.array(sigma, dtype=float)
    gram, pull = vectors @ precision @ vectors.T, vectors @ precision @ residual
    least = residual @ precision @ residual - pull @ np.linalg.solve(gram, pull)

    def log_integrand(b):
        offset = b - np.linalg.solve(gram, pull)
        chi2 = least + np.einsum("...i,ij,...j", offset, gram, offset)
        priors = [stats.norm(0, s).logpdf(b[..., i]) for i, s in enumerate(sigma) if s < INF]
        return log_like(chi2) + sum(priors)

    # The grid follows the curvature at the peak, and sinh stretches it over the tails.
    slope = 2e3 * (log_like(least) - log_like(least + 1e-3))
    curvature = slope * gram + np.diag(sigma**-2)
    start = np.linalg.solve(curvature, slope * pull)
    peak = optimize.minimize(lambda b: -log_integrand(b), start, method="Nelder-Mead").x
    root = np.linalg.cholesky(np.linalg.inv(curvature))
    t, step = np.linspace(-6, 6, 301, retstep=True)
    grid = np.stack(np.meshgrid(t, t), axis=-1)
    terms = log_integrand(peak + np.sinh(grid) @ root.T) + np.log(np.cosh(grid)).sum(axis=-1)
    return special.logsumexp(terms) + np.log(step**2 * np.linalg.det(root))


def direct(line, form, vectors, sigma):
    n_sims, n_data = line.sims.shape
    sizes = (n_sims, n_data, 2 + np.isinf(sigma).sum())
    return integrated(
        lambda chi2: expected_log_like(form, chi2, *sizes),
        line.residual(),
        line.cov,
        vectors,
        sigma,
    )


@pytest.mark.parametrize("form", CLASSES)
@pytest.mark.parametrize("line", LINES)
@pytest.mark.parametrize("sigma", [[INF, INF], [0.7, 2.0], [0.7, INF]], ids=str)
def test_templates(form, line, sigma):
    vectors = templates_of(line)
    expected = pytest.approx(direct(line, form, vectors, sigma), abs=1e-7)
    prior = {} if sigma == [INF, INF] else {"sigma": sigma}
    assert line.log_like(form, templates={"vectors": vectors, **prior}) == expected
    varying = line.model(form, templates={"model": lambda m: m / POINT["m"] * vectors, **prior})
    varying.loglike({"m": 3, "c": 0})
    assert varying.loglike(POINT)[0] == expected


@pytest.mark.parametrize("form", ["t_distribution", "matching_prior", "exact_coverage"])
@pytest.mark.parametrize("line", LINES)
@pytest.mark.parametrize("second", ["known", "flat", "gaussian", "flat model", "gaussian model"])
def test_known_covariance_is_a_convolution(form, line, second):
    """K = σ²vvᵀ is a Gaussian amplitude along v, alone or beside each kind of template."""
    vectors = templates_of(line)
    sigma = [0.7, INF if "flat" in second else 2.0]
    options = {"known_covariance": 0.7**2 * np.outer(vectors[0], vectors[0])}
    if second == "known":
        options["known_covariance"] += 2.0**2 * np.outer(vectors[1], vectors[1])
    else:
        source = {"model": lambda m: vectors[1:]} if "model" in second else {"vectors": vectors[1:]}
        options["templates"] = {**source, "sigma": sigma[1:]}
    expected = direct(line, form, vectors, sigma)
    assert line.log_like(form, **options) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("form", ["gaussian", "hartlap", "percival_2014", "matching_gaussian"])
def test_a_gaussian_form_leaves_the_known_covariance_uncorrected(form):
    known, vectors = random_covariance(np.random.default_rng(1), 8), templates_of(LINE)
    total = factor_or_exponent(form, 30, 8, 2) * LINE.cov + known
    residual = LINE.residual()
    plain = -0.5 * residual @ np.linalg.solve(total, residual)
    assert LINE.log_like(form, known_covariance=known) == pytest.approx(plain, abs=1e-9)
    options = {"known_covariance": known, "templates": {"vectors": vectors, "sigma": 2}}
    expected = stats.multivariate_normal(cov=total + 4 * vectors.T @ vectors).logpdf(residual)
    assert LINE.log_like(form, **options, normalized=True) == pytest.approx(expected, abs=1e-9)


def test_a_full_rank_known_covariance_keeps_the_t_normalised():
    line, known = Line.draw(2, 9), np.array([[0.5, 0.2], [0.2, 0.3]])
    density = stats.multivariate_t(shape=line.cov * 8 / 7, df=7)
    nodes, weights = special.roots_hermitenorm(300)
    noise = np.stack(np.meshgrid(nodes, nodes), axis=-1) @ np.linalg.cholesky(known).T
    expected = np.log(weights @ density.pdf(line.residual() - noise) @ weights / (2 * np.pi))
    value = line.log_like("t_distribution", known_covariance=known, normalized=True)
    assert value == pytest.approx(expected, abs=1e-7)


def test_a_known_covariance_under_a_low_exponent_gets_a_warning(caplog):
    WIDE.model("t_distribution", known_covariance=np.eye(45))
    assert "too wide" not in caplog.text
    WIDE.model("matching_prior", known_covariance=np.eye(45))
    assert "too wide" in caplog.text


def test_templates_from_the_columns_of_a_table(tmp_path):
    vectors = templates_of(LINE)
    np.savetxt(tmp_path / "t.txt", np.column_stack([LINE.x, *vectors]), header="x wave square")
    source = {"file": str(tmp_path / "t.txt"), "columns": ["wave", "square"]}
    expected = direct(LINE, "matching_prior", vectors, [INF, INF])
    assert LINE.log_like(templates={"vectors": source}) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("form", ["hartlap", "matching_prior"])
def test_gaussian_templates_may_be_redundant(form):
    wave, square = templates_of(LINE)
    vectors = [wave, wave, 0 * wave, square, square]
    templates = {"vectors": vectors, "sigma": [0.3, 0.4, 1, INF, 2]}
    expected = direct(LINE, form, templates_of(LINE), [0.5, INF])
    assert LINE.log_like(form, templates=templates) == pytest.approx(expected, abs=1e-7)


def test_chi2_param_has_the_flat_amplitudes_fitted():
    vectors = templates_of(LINE)
    white = np.linalg.inv(np.linalg.cholesky(LINE.cov))
    least = np.linalg.lstsq(white @ vectors.T, white @ LINE.residual(), rcond=None)[1]
    derived = LINE.model(templates={"vectors": vectors}, chi2_param="q").loglike(POINT)[1]
    assert derived == pytest.approx(least)


@pytest.mark.parametrize("form", CLASSES)
def test_compression_lets_few_simulations_serve(form):
    line, matrix = Line.draw(40, 15), np.random.default_rng(0).normal(size=(4, 30))
    residual = matrix @ line.residual()[:30]
    chi2 = residual @ np.linalg.solve(np.cov(matrix @ line.sims[:, :30].T), residual)
    value = line.log_like(form, compression=matrix, select={"indices": "0:30"})
    assert value == pytest.approx(expected_log_like(form, chi2, 15, 4, 2), abs=1e-9)


def test_compression_from_the_same_simulations_gets_a_warning(caplog):
    LINE.model(compression=np.random.default_rng(0).normal(size=(3, 8)))
    assert "same simulations" not in caplog.text
    LINE.model(compression=np.linalg.eigh(LINE.cov)[1].T[-3:])
    assert "same simulations" in caplog.text


def test_all_four_options_with_cuts():
    line, rng = Line.draw(14, 5), np.random.default_rng(2)
    vectors, prior, matrix = (
        templates_of(line),
        random_covariance(rng, 14),
        rng.normal(size=(7, 11)),
    )
    options = {
        "select": {"indices": "2:13"},
        "compression": matrix,
        "covariance_prior": {"covariance": prior, "dof": 12},
        "known_covariance": 0.49 * np.outer(vectors[0], vectors[0]),
        "templates": {"vectors": vectors[1:]},
    }
    both = matrix @ np.eye(14)[2:13]
    psi = both @ (4 * prior + 4 * line.cov) @ both.T
    expected = integrated(
        lambda q: -17 / 2 * np.log1p(q), both @ line.residual(), psi, vectors @ both.T, [0.7, INF]
    )
    assert line.log_like("t_distribution", **options) == pytest.approx(expected, abs=1e-7)


def two_blocks(x=X[1:16]):
    """The options that make the survey's 30 bins two blocks of 15."""
    table = np.column_stack([x, *Survey().data.reshape(2, 15)])
    return {
        "data": {"values": table.tolist(), "columns": [1, 2], "x": 0},
        "point": {"a": 1, "b": 1},
    }


@pytest.mark.parametrize(
    ("select", "blocks"), [(None, [0, 1]), ({"x_max": 0.4}, [0, 1]), ({"indices": ["15:30"]}, [1])]
)
def test_powers_are_one_template_for_each_power_and_block(select, blocks):
    by_hand = np.kron(np.eye(2)[blocks], X[1:16] ** np.array([[-1], [0.5]]))
    sigma = [INF, 2, 0.1, 3][: len(by_hand)]
    from_powers, from_vectors = (
        Survey().log_like(templates=kind | {"sigma": sigma}, select=select, **two_blocks())
        for kind in ({"powers": [-1, 0.5]}, {"vectors": by_hand})
    )
    assert from_powers == pytest.approx(from_vectors, abs=1e-9)


@pytest.mark.parametrize(
    ("data", "templates", "message"),
    [
        (Survey().data, {"powers": [0]}, "needs the coordinate x"),
        (two_blocks(X[:15])["data"], {"powers": [0, -1]}, "bin 0 has x = 0, .* power -1"),
        (two_blocks(X[:15] // 0.1)["data"], {"powers": 1}, "same x twice"),
        (two_blocks()["data"], {"powers": [1, 1]}, "each power once"),
        (two_blocks()["data"], {"powers": ["k"]}, "templates.powers must be"),
        (two_blocks()["data"], {"powers": [1], "vectors": [X]}, "just one"),
    ],
)
def test_powers_that_are_refused(data, templates, message):
    with pytest.raises(InputError, match=message):
        Survey().load(data=data, templates=templates)


def test_a_file_with_the_model_and_the_templates_is_loaded_once_for_each_likelihood(tmp_path):
    file = tmp_path / "both.py"
    file.write_text(
        "calls = []\n"
        "def model(x, a, b):\n    calls.append(a)\n    return a + b * x\n"
        "def rows(x, a):\n    return [len(calls) * x**2]\n"
    )
    options = {"model": {"file": str(file), "function": "model"}}
    options["templates"] = {"model": {"file": str(file), "function": "rows"}}
    like = Survey().load(**options)
    for each in like, Survey().load(**options), pickle.loads(pickle.dumps(like)):
        assert each.predict({"a": 1, "b": 1}).templates[0] == pytest.approx(X**2)
