"""Every notebook runs, at reduced size, is stored with its figures, and finds the right numbers.

Those are compared with the papers, or with formulas that use nothing from the package. The
tolerance of a figure that comes from random draws is at least three of its standard errors.
"""

import io
import json
import os
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats
from support import ROOT, expected_log_like, factor_or_exponent

ONE_SIGMA = 2 * stats.norm.cdf(1) - 1


def count_figures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


def printed_by(cells):
    return "".join(output.get("text", "") for cell in cells for output in cell.get("outputs", []))


@pytest.fixture
def run_notebook(monkeypatch):
    """Runs a notebook. The result has its ``printed`` text, and the value of each expression."""
    monkeypatch.setenv("COVLIKE_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")

    def run(name, **expressions):
        folder = ROOT / "notebooks"
        notebook = nbformat.read(folder / f"{name}.ipynb", as_version=4)
        n_stored = count_figures(notebook)
        values = ", ".join(f"{key}={expression}" for key, expression in expressions.items())
        report = f"import json; print(json.dumps(dict({values}), default=lambda a: a.tolist()))"
        notebook.cells.append(nbformat.v4.new_code_cell(report))
        NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()
        assert count_figures(notebook) == n_stored > 0
        found = json.loads(printed_by(notebook.cells[-1:]))
        return SimpleNamespace(printed=printed_by(notebook.cells[:-1]), **found)

    return run


def numbers_after(words, text):
    """The number that follows each occurrence of the pattern ``words``."""
    return [float(number) for number in re.findall(rf"{words}\s*(-?[\d.]*\d)", text)]


def test_every_notebook_has_a_test():
    for file in ROOT.glob("notebooks/*.ipynb"):
        assert f"test_{file.stem}" in globals()


@pytest.mark.slow
def test_sellentin_heavens_2016(run_notebook):
    found = run_notebook(
        "sellentin_heavens_2016",
        x="x",
        density="density",
        sizes="sizes",
        bands="bands",
        t2_limits="hotelling.ppf([0.68, 0.9])",
        limits="limits",
    )
    # Fig. 1: with one bin and 5 simulations, the Hartlap factor is 2.
    assert_allclose(found.density["gaussian"], stats.norm.pdf(found.x))
    assert_allclose(found.density["hartlap"], stats.norm.pdf(found.x, scale=np.sqrt(2)))
    assert_allclose(found.density["t_distribution"], stats.t.pdf(found.x, 4))
    assert_allclose(found.density["exact_coverage"], stats.t.pdf(found.x, 4))

    # Fig. 2: the share of 2000 draws that each edge of a band should have below it.
    n_sims = np.array(found.sizes)
    shares = stats.chi2.cdf(2 * np.square(found.bands) * (n_sims - 3), n_sims - 1)
    assert shares.mean(axis=1) == approx([0.05, 0.16, 0.84, 0.95], abs=0.01)

    # Fig. 3, in per cent, from 2000 draws.
    n_sims = np.array([4, 6, 20])
    edge = stats.norm.ppf(0.3) * np.sqrt((n_sims - 1) / (n_sims - 3))
    hartlap, t = np.reshape(numbers_after("holds the truth", found.printed), (3, 2)).T
    assert hartlap == approx(100 * stats.t.cdf(edge, n_sims - 1), abs=3.5)
    assert t == approx([30, 30, 30], abs=3.5)

    # Fig. 4: T² is 27/7 times an F variable, with the mean 5.4. H² has the mean of χ².
    assert found.t2_limits == approx(27 / 7 * stats.f.ppf([0.68, 0.9], 3, 7))
    assert numbers_after(": mean", found.printed) == approx([3, 5.4, 3], rel=0.1)
    assert found.limits == approx([2.71, 4.61, 6.25, 7.78, 9.24, 10.64], abs=0.005)

    # One mean from 20 bins and 40 simulations. The true pull has 20 degrees of freedom, and the
    # t's posterior has 39.
    edge = stats.t.ppf(stats.norm.cdf(1), 39) * np.sqrt(20 / 39)
    _, t, exact = numbers_after("interval covers", found.printed)
    assert [t, exact] == approx([2 * stats.t.cdf(edge, 20) - 1, ONE_SIGMA], abs=0.03)


@pytest.mark.slow
def test_percival_2022(run_notebook):
    found = run_notebook(
        "percival_2022",
        sizes="sizes",
        scatter="scatter",
        widths="widths",
        exact="exact",
        chi2="(r := block['data'] - spectra(*TRUTH)) @ np.linalg.solve(estimate, r)",
        log_like="model.loglike(TRUTH, return_derived=False)",
        coverage="list(measured.values())",
    )
    # Fig. 2, for 40 bins and 100 covariances of each size.
    n_sims, every_size = np.array(found.sizes), np.arange(47, 241)
    assert found.exact == approx(np.sqrt((every_size - 2) / (every_size - 41)))
    assert found.scatter == approx(np.sqrt((n_sims - 2) / (n_sims - 41)), rel=0.15)
    b = (n_sims - 42) / ((n_sims - 41) * (n_sims - 44))
    assert found.widths["matching_prior"] == approx(np.sqrt(1 + 39 * b), rel=0.15)
    assert found.widths["hartlap"] == approx(np.sqrt((n_sims - 40) / (n_sims - 42)), rel=0.1)

    # The survey of 450 bins, with 650 simulations and 4 parameters.
    exponent = factor_or_exponent("matching_prior", 650, 450, 4)
    assert numbers_after("m =", found.printed) == approx([exponent], abs=1e-4)
    assert found.log_like == approx(expected_log_like("matching_prior", found.chi2, 650, 450, 4))
    here, by_cobaya = numbers_after("(?:ln L here|by Cobaya):", found.printed)
    assert here == approx(by_cobaya, abs=2e-6)

    # Fig. 4 has only 6 trials at each of two sizes. That still tells a 95 % region that holds the
    # truth nearly always from one that holds it a third of the time.
    def share_in_95(form):
        return np.mean([by_form[form][1] for by_form in found.coverage])

    assert min(share_in_95("matching_prior"), share_in_95("exact_coverage")) >= 0.75
    assert max(share_in_95("hartlap"), share_in_95("t_distribution")) < 0.75

    # Fig. D2.
    five_sigma = stats.t.isf(stats.norm.sf(5), 100) / stats.t.std(100)
    assert numbers_after("becomes ±", found.printed) == approx([five_sigma], abs=0.005)


@pytest.mark.slow
def test_ma_berndsen_2014(run_notebook):
    found = run_notebook(
        "ma_berndsen_2014",
        report="results[names[0]][0]",
        log_z="[quadrature(*draw(CASES[names[0]], SEED), weighted) for weighted in (True, False)]",
        table="table[names[0]]",
        rhos="rhos",
        gains="gains",
    )
    assert [run["log_z"] for run in found.report["runs"]] == approx(found.log_z, abs=0.25)

    # Table 2, in log10 K. Like the paper's, the evidence for weights is far beyond decisive.
    _, ours, by_quadrature, *_ = found.table
    assert ours == approx(by_quadrature, abs=0.15)
    assert ours > 10

    # Fig. 7: with no correlation, nothing is lost by ignoring it. At 0.9, about 4 is.
    gains = np.mean(found.gains, axis=0)
    assert gains[0] == approx(0, abs=1e-9)
    assert gains[-1] == approx(-2.5 * np.log(1 - found.rhos[-1] ** 2), abs=2.5)


@pytest.mark.slow
def test_schneider_2008(run_notebook):
    found = run_notebook(
        "schneider_2008",
        exact="mean_and_width(exact)",
        emulated="{name: mean_and_width(result[0]) for name, result in results.items()}",
        log_variances="results['30 points'][0] @ log_variances('30 points')",
        exact_log_variances="exact @ (2 * np.log(SCATTER * power(grid)))",
    )
    # Fig. 2: how far each emulator's posterior may be from the exact one, in error bars.
    mean, width = np.array(found.exact)
    tolerances = {"30 points": 0.01, "7 points": 0.15, "30 points, 32 realisations": 0.25}
    for name, tolerance in tolerances.items():
        emulated_mean, emulated_width = found.emulated[name]
        assert (emulated_mean - mean) / width == approx([0, 0], abs=tolerance), name
        assert emulated_width / width == approx([1, 1], abs=tolerance), name

    # Fig. 3: the stored weights give each band's variance.
    assert found.log_variances == approx(found.exact_log_variances, abs=0.01)


def linear_fit(found, covariance):
    """The best fit and error bars of the tutorial's power law, linearised at the truth."""
    k, mean = np.array(found.k), np.array(found.mean)
    jacobian = np.column_stack([mean, mean * np.log(k / 0.1)])
    weights = np.linalg.solve(covariance, jacobian).T
    inverse_fisher = np.linalg.inv(weights @ jacobian)
    best_fit = np.array([1, -1]) + inverse_fisher @ weights @ (found.data - mean)
    return best_fit, np.sqrt(inverse_fisher.diagonal())


def pulls_in(table):
    """Each mock's fitted value less the truth, in error bars, and those error bars."""
    rows = pd.read_csv(io.StringIO(table), index_col=0).drop("data")
    assert len(rows) == 100
    errors = np.array([rows["amplitude_sigma"], rows["slope_sigma"]])
    return np.array([rows["amplitude_mean"] - 1, rows["slope_mean"] + 1]) / errors, errors


@pytest.mark.slow
def test_mocks_to_contours(run_notebook):
    found = run_notebook(
        "mocks_to_contours",
        k="k",
        mean="mean",
        data="data",
        mocks="mocks",
        true_covariance="true_covariance",
        hartlap="Path('run_mocks.csv').read_text()",
        calibrated="Path('referee.csv').read_text()",
        chains="{name: [c.getMeans()[:2], c.getVars()[:2] ** 0.5] for name, c in chains.items()}",
    )
    # With 70 bins and 99 other mocks, the variance of the fits is 97/29 times the ideal one.
    # Hartlap's error bars allow for only 30/27.
    pulls, _ = pulls_in(found.hartlap)
    assert pulls.std(axis=1) == approx(np.sqrt((97 / 29) / (30 / 27)), rel=0.25)

    _, ideal = linear_fit(found, found.true_covariance)
    pulls, errors = pulls_in(found.calibrated)
    assert pulls.std(axis=1) == approx(1, abs=0.2)
    assert np.mean(abs(pulls) < 1, axis=1) == approx(ONE_SIGMA, abs=0.14)
    assert errors.mean(axis=1) == approx(ideal, rel=0.15)

    # The chains have only 300 steps.
    best_fit, error = linear_fit(found, 99 / 28 * np.cov(found.mocks, rowvar=False))
    mean, width = found.chains["Hartlap"]
    assert (mean - best_fit) / error == approx(0, abs=0.6)
    assert width == approx(error, rel=0.35)
    assert found.chains["Calibrated"][1] == approx(ideal, rel=0.35)
    assert found.chains["MatchingPrior"][1] == approx(np.sqrt(98 / 30) * error, rel=0.35)
