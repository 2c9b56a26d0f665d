"""EmulatedCovariance through Cobaya, against the true Gaussian that the emulator learnt."""

import runpy

import numpy as np
import pytest
from cobaya import Theory, get_model, run
from cobaya.log import LoggedError
from cobaya.yaml import yaml_load_file
from command_line import covlike
from emulated import (
    DESIGN,
    EXAMPLE,
    POINT,
    QUICK,
    RANGES,
    X,
    exact_emulator,
    exact_moments,
    simulate,
    true_covariance,
    true_mean,
)
from runs import Run
from scipy import stats
from support import ROOT

from covlike_cobaya import EmulatedCovariance, Emulator
from covlike_cobaya.emulator import train

DATA = simulate([list(POINT.values())], 1, seed=5)[0, 0]
PARAMS = {
    name: {"prior": ends, "ref": POINT[name], "proposal": 0.1} for name, ends in RANGES.items()
}


def peaks():
    """A function, so that the emulator is trained only once a test needs it."""
    options = {"emulator": exact_emulator(), "data": DATA, "normalized": True}
    return Run("peaks", "EmulatedCovariance", PARAMS, point=POINT, **options)


def truth(bands=slice(None), point=POINT, shift=0.0, correlated=True):
    covariance = true_covariance(**point, correlated=correlated)[bands][:, bands]
    value = stats.multivariate_normal.logpdf(
        DATA[bands], true_mean(**point)[bands] + shift, covariance
    )
    return pytest.approx(value, abs=0.01)


@pytest.mark.parametrize("name", ["diagonal", "cholesky"])
def test_the_value_is_the_true_gaussians(name, tmp_path):
    exact_emulator(name).save(tmp_path / "e.npz")
    np.savetxt(tmp_path / "data.txt", DATA)
    model = peaks().model(path=str(tmp_path), emulator="e.npz", data="data.txt")
    for point in POINT, {"a": 1.7, "b": -0.2}:
        assert model.loglike(point)[0] == truth(point=point, correlated=name == "cholesky")


def test_only_the_constant_depends_on_normalized():
    for point in POINT, {"a": 1.9, "b": 0}:
        gap = peaks().log_like(point=point, normalized=False) - peaks().log_like(point=point)
        assert gap == pytest.approx(3 * np.log(2 * np.pi))


def test_cuts_fall_on_the_covariance_whether_or_not_the_data_come_cut():
    cut = exact_emulator(indices="1:5")
    assert peaks().log_like(select={"indices": [0, 2, 5]}) == truth([0, 2, 5])
    assert peaks().log_like(emulator=cut, data=np.where(X == 0, np.nan, DATA)) == truth(
        [1, 2, 3, 4]
    )
    assert peaks().log_like(emulator=cut, data=DATA[1:5]) == truth([1, 2, 3, 4])
    assert peaks().log_like(emulator=cut, select={"indices": [0, 1, 3]}) == truth([1, 3])
    assert peaks().log_like(emulator=cut, data=DATA[1:5], select={"indices": [1, 3]}) == truth(
        [2, 4]
    )
    table = {"values": np.column_stack([X, DATA]), "columns": 1, "x": 0}
    assert peaks().log_like(emulator=cut, data=table, select={"x_min": 0.5}) == truth([3, 4])
    diagonal = peaks().log_like(
        emulator=exact_emulator("diagonal"), select={"mask": [0, 1, 0, 0, 1, 1]}
    )
    assert diagonal == truth([1, 4, 5], correlated=False)


@pytest.mark.parametrize("returned", [slice(None), slice(1, 5), [1, 3]])
@pytest.mark.parametrize(("data", "indices"), [(DATA, [1, 3]), (DATA[1:5], [0, 2])])
def test_a_model_replaces_the_mean_at_any_of_the_three_lengths(returned, data, indices):
    def model(a, b, shift):
        return list(true_mean(a, b)[returned] + shift)

    cut = exact_emulator(indices="1:5")
    setup = peaks().info(emulator=cut, data=data, select={"indices": indices}, model=model)
    setup["params"]["shift"] = 0.7
    assert get_model(setup).loglike(POINT)[0] == truth([1, 3], shift=0.7)


def test_a_subclass_may_predict_the_mean():
    class Mine(EmulatedCovariance):
        def predict(self, a, b):
            return true_mean(a, b) + 1

    block = {"external": Mine, "emulator": exact_emulator("diagonal"), "data": DATA}
    model = get_model({"likelihood": {"mine": {**block, "normalized": True}}, "params": PARAMS})
    assert model.loglike(POINT)[0] == truth(shift=1, correlated=False)


def test_a_bad_prediction_is_rejected_and_a_wrong_length_stops_the_run():
    assert peaks().log_like(model=lambda a: np.full(6, np.nan)) == -np.inf
    with pytest.raises(LoggedError, match="peaks: model returned 3 values"):
        peaks().log_like(model=lambda a: np.ones(3))


def test_points_outside_the_ranges_are_rejected_with_one_warning(caplog):
    wide = {name: {"prior": [-9, 9]} for name in RANGES}
    model = get_model({**peaks().info(chi2_param="plain", weights_param="v"), "params": wide})
    assert [model.loglike(p)[0] for p in ([2.01, 0], [1.5, -1.5], [0.9, 3])] == [-np.inf] * 3
    assert caplog.text.count("outside the emulator's trained ranges") == 1
    assert np.isfinite(model.loglike([2, -1])[0])


def test_chi2_param_is_the_plain_chi2_at_that_point():
    residual = (DATA - true_mean(**POINT))[:4]
    expected = residual @ np.linalg.solve(true_covariance(**POINT)[:4, :4], residual)
    model = peaks().model(chi2_param="plain", select={"indices": ["0:4"]})
    assert model.loglike(POINT)[1] == [pytest.approx(expected, abs=0.02)]


def test_the_variance_weights_follow_their_posterior():
    design = DESIGN[:6]
    sims = simulate(design, 3, correlated=False)
    with pytest.warns(UserWarning, match="is worth 13 independent realisations"):
        emulator = train(RANGES, design, sims, draws=256, **{**QUICK, "variance_modes": 1})
    surface, unit = emulator.surfaces["variance"], emulator.box.to_unit(np.array([1.4, 0.3]))
    (mean,), (variance,) = surface.weights(unit)
    v, residual = mean + np.sqrt(variance) * np.linspace(-6, 6, 400), 3 * (1 + X)
    sigma = emulator.model.factor * np.exp((surface.center + np.outer(v, surface.modes[0])) / 2)
    density = stats.norm.pdf(residual, 0, sigma).prod(axis=1) * np.exp(
        -((v - mean) ** 2) / 2 / variance
    )
    centre = np.average(v, weights=density)
    width = np.sqrt(np.average((v - centre) ** 2, weights=density))
    assert abs(centre - mean) > 0.5 * width  # the data matter
    model = peaks().model(emulator=emulator, model=lambda a: DATA - residual, weights_param="v")
    assert list(model.parameterization.derived_params()) == ["v_1"]
    draws = [model.loglike([1.4 + 1e-9 * i, 0.3])[1][0] for i in range(500)]
    assert np.mean(draws) == pytest.approx(centre, abs=0.2 * width)
    assert np.std(draws) == pytest.approx(width, rel=0.15)
    assert model.loglike([1.4, 0.3])[1][0] == draws[0]


def test_a_theory_that_takes_anything_keeps_the_emulators_parameters():
    class Anything(Theory):
        def get_allow_agnostic(self):
            return True

        def get_can_provide_params(self):
            return ["b"]

        def calculate(self, state, want_derived=True, **params):
            state["derived"] = {"b": params.get("a", 0) - 1.1}

    setup = {**peaks().info(), "theory": {"t": Anything}, "params": {"a": PARAMS["a"], "b": None}}
    assert get_model(setup).loglike([1.4])[0] == truth()


def test_beside_camb_with_a_shared_and_a_derived_parameter():
    pytest.importorskip("camb")
    ranges = {"H0": [50, 100], "omegam": [0.2, 0.4]}
    design = DESIGN * [50, 0.1] + [0, 0.3]
    emulator = train(ranges, design, **exact_moments(DESIGN, correlated=False), **QUICK)
    params = {"H0": {"prior": [50, 100]}, "ombh2": 0.022, "omch2": 0.12, "omegam": None}
    model = get_model(
        {**peaks().info(emulator=emulator), "theory": {"camb": None}, "params": params}
    )
    value, (omegam,) = model.loglike([66])
    assert omegam == pytest.approx(0.1426 / 0.66**2, abs=1e-3)
    assert value == truth(point={"a": 66 / 50, "b": (omegam - 0.3) / 0.1}, correlated=False)


def test_the_warnings_of_training_are_repeated(caplog):
    with pytest.warns(UserWarning):
        emulator = train(RANGES, DESIGN, **exact_moments(DESIGN), **QUICK)
    peaks().model(emulator=emulator)
    assert "When this emulator was trained: The bands are correlated" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"emulator": None}, "emulator must name the file"),
        ({"emulator": "absent.npz", "weights_param": "v"}, "the emulator file .* does not exist"),
        ({"emulator": str(EXAMPLE / "sims.npy")}, ".* is damaged, or is not an emulator file"),
        ({"data": None}, "data is missing"),
        ({"data": DATA[:5]}, "data has 5 points, but .* 6 bands, cut to 4"),
        ({"select": {"indices": [0, 5]}}, "select.indices keeps none of the bands"),
        ({"select": [1, 2]}, "select must be a mapping"),
        ({"weights_param": True}, "weights_param must be a plain name"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(LoggedError, match=f"peaks: {message}"):
        peaks().model(**{"emulator": exact_emulator(indices="1:5"), **options})


def test_a_chain_resumes_unless_the_emulator_was_trained_anew(tmp_path):
    file = tmp_path / "e.npz"
    exact_emulator("diagonal").save(file)
    setup = peaks().info(emulator=str(file), data=DATA.tolist(), weights_param="v")
    setup.update(output=str(tmp_path / "chain"), sampler={"mcmc": {"max_samples": 20, "seed": 1}})
    run(setup)
    setup["sampler"]["mcmc"]["max_samples"] = 40
    assert len(run(setup, resume=True)[1].products()["sample"]["v_3"]) == 40
    exact_emulator("cholesky").save(file, force=True)
    with pytest.raises(LoggedError, match="files have changed"):
        run(setup, resume=True)


def test_cobaya_doc_and_cobaya_bib_have_their_text():
    text = EmulatedCovariance.get_defaults(return_yaml=True, yaml_expand_defaults=False)
    assert "\nemulator:" in text and "\nweights_param:" in text and "\nselect:" in text
    assert "0806.1487" in EmulatedCovariance.get_bibtex()


@pytest.mark.slow
def test_the_power_law_example_samples_the_emulators_posterior(monkeypatch, tmp_path):
    monkeypatch.chdir(ROOT)
    setup = yaml_load_file(str(EXAMPLE / "power_law.yaml"))
    setup["sampler"]["mcmc"]["max_samples"] = 800
    sample = run(setup, output=str(tmp_path / "chain"))[1].products()["sample"]
    # How near that is to the exact posterior is for tests/emulator/test_accuracy.py.
    data = np.loadtxt(EXAMPLE / "observed.txt")[:, 1]
    emulator = Emulator.load(EXAMPLE / "power_law_emulator.npz")
    grid = np.mgrid[124:276:20j, 0.215:0.785:20j].reshape(2, -1).T
    weights = np.exp([emulator.log_likelihood(data, A=a, s=s) for a, s in grid])
    sigma = np.sqrt(np.cov(grid.T, aweights=weights, ddof=0).diagonal())
    assert np.abs((sample.mean() - np.average(grid, 0, weights)) / sigma).max() < 0.3
    np.testing.assert_allclose(np.sqrt(sample.cov().diagonal()), sigma, rtol=0.2)
    assert sample["v_1"].std() > 0 and 15 < sample["chi2_plain"].min() < 50


@pytest.mark.slow
def test_the_massivenus_example(real_data, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COVLIKE_DATA", str(real_data))
    covlike("train", str(EXAMPLE / "massivenus_train.yaml"), "--best-fit")
    runpy.run_path(str(EXAMPLE / "massivenus_observe.py"))
    setup = yaml_load_file(str(EXAMPLE / "massivenus.yaml"))
    setup["sampler"]["mcmc"]["max_samples"] = 300
    sample = run(setup)[1].products()["sample"]
    with np.load(real_data / "massivenus_peaks" / "test.npz") as test:
        omegam = test["design"][0, 1]
    sigma = np.sqrt(sample.cov()[1, 1])
    assert abs(sample.mean()[1] - omegam) < 3 * sigma and sigma < 0.06
