"""An edit that makes a calibration file stale is noticed by values, and no other edit is."""

import copy

import cobaya
import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.theory import Theory
from runs import model_of, normal, uniform
from toys.wave import X, wave

from covlike_cobaya.core import save_calibration
from covlike_cobaya.diagnostics.calibration import calibrate_run

MODEL = "lambda a, b, k, x: a * x + b * np.sin(k * x)"
MODEL_WARNING, REST_WARNING = "The model has changed", "priors and other likelihoods"


def with_calibration(info):
    info = copy.deepcopy(info)
    for name, result in calibrate_run(info).likelihoods.items():
        info["likelihood"][name]["calibration"] = result.part
    return info


@pytest.fixture(scope="module")
def calibrated():
    """The data give a and b to about 0.05 and 0.04. Two other constraints are about as tight."""
    info = wave().info(model=MODEL, run_params={"k": 6.0, "h": uniform(0, 1)})
    info["prior"] = {"on_a": "lambda a: -0.5 * ((a - 1) / 0.05) ** 2"}
    info["likelihood"]["on_b"] = "lambda b, h: -0.5 * ((b - h) / 0.02) ** 2"
    info["likelihood"]["on_h"] = "lambda h: -0.5 * ((h - 0.5) / 0.02) ** 2"
    return with_calibration(info)


def edited(info, toy=None, **blocks):
    """The run with some entries of its blocks replaced. None removes one."""
    new = (
        {**info, "likelihood": info["likelihood"] | {"toy": info["likelihood"]["toy"] | toy}}
        if toy
        else dict(info)
    )
    for block, changes in blocks.items():
        merged = new.get(block, {}) | changes
        new[block] = {name: value for name, value in merged.items() if value is not None}
    return new


def warnings_of(info, caplog):
    caplog.clear()
    model_of(info)
    return [words for words in (MODEL_WARNING, REST_WARNING) if words in caplog.text]


@pytest.mark.parametrize(
    ("edit", "warning"),
    [
        ({"params": {"k": 6.2}}, MODEL_WARNING),
        ({"toy": {"model": MODEL + " + 0.05 * x**2"}}, MODEL_WARNING),
        ({"prior": {"on_a": "lambda a: -0.5 * ((a - 1) / 0.5) ** 2"}}, REST_WARNING),
        ({"prior": {"cut": "lambda a, b: np.log(a + b < 1.5)"}}, REST_WARNING),
        ({"likelihood": {"on_b": "lambda b, h: -0.5 * ((b - h) / 0.2) ** 2"}}, REST_WARNING),
        # This reaches b only through h.
        ({"likelihood": {"on_h": "lambda h: -0.5 * ((h - 0.5) / 0.2) ** 2"}}, REST_WARNING),
    ],
)
def test_an_edit_under_the_same_names_is_noticed(calibrated, edit, warning, caplog):
    assert warnings_of(edited(calibrated, **edit), caplog) == [warning]


def test_new_derivatives_are_noticed_though_the_best_fit_is_the_same(calibrated, caplog):
    best = calibrated["likelihood"]["toy"]["calibration"].best_fit["a"]
    tilted = edited(calibrated, {"model": f"{MODEL} + (a - {best}) * np.cos(9 * x)"})
    assert warnings_of(tilted, caplog) == [MODEL_WARNING]


@pytest.mark.parametrize(
    "edit",
    [
        {},
        {"params": {"k": 6.0 + 1e-6, "a": uniform(-5, 5)}},
        {"toy": {"model": "lambda a, b, x: b * np.sin(6 * x) + x * a"}, "params": {"k": None}},
        {"toy": {"model": MODEL + " + 3e-4 * np.random.normal(size=30)"}},
        {"prior": {"on_a": None}, "params": {"a": normal(1, 0.05)}},
        {"prior": {"on_a": None}, "likelihood": {"new": "lambda a: 7 - 200 * (a - 1) ** 2"}},
        {"likelihood": {"on_h": None}, "params": {"h": normal(0.5, 0.02)}},
        {"likelihood": {"apart": "lambda z: -z**2"}, "params": {"z": uniform(-1, 2)}},
        {
            "toy": {"model": "lambda slope, b, k, x: slope * x + b * np.sin(k * x)"},
            "prior": {"on_a": None},
            "params": {"a": None, "slope": normal(1, 0.05)},
        },
    ],
)
def test_the_same_posterior_in_other_words_raises_no_alarm(calibrated, edit, caplog):
    assert warnings_of(edited(calibrated, **edit), caplog) == []


def test_freeing_one_parameter_for_another_is_no_renaming(calibrated):
    with pytest.raises(LoggedError, match="k is now free"):
        model_of(edited(calibrated, params={"b": 0.5, "k": uniform(0, 9)}))


def test_a_bound_at_the_best_fit_may_become_a_cut_but_not_go(caplog):
    info = with_calibration(wave().info(run_params={"a": uniform(1.1, 5)}))
    wide = {"a": uniform(-5, 5)}
    as_cut = edited(info, params=wide, prior={"cut": "lambda a: 0 if a > 1.1 else -np.inf"})
    assert warnings_of(as_cut, caplog) == []
    assert warnings_of(edited(info, params=wide), caplog) == [REST_WARNING]


class Wiggle(Theory):
    frequency: float = 6.0
    params = {"a": None, "b": None}  # noqa: RUF012
    n_calls = 0

    def calculate(self, state, want_derived=True, **params):
        Wiggle.n_calls += 1
        noise = 3e-4 * np.random.normal(size=30)  # noqa: NPY002
        state["curve"] = params["a"] * X + params["b"] * np.sin(self.frequency * X) + noise

    def get_curve(self):
        return self.current_state["curve"]


def test_a_theorys_setting_is_noticed_at_small_cost_and_leaves_no_trace(caplog):
    np.random.seed(0)  # noqa: NPY002
    info = wave().info(model={"theory": "curve"}) | {"theory": {"wiggle": {"external": Wiggle}}}
    info = with_calibration(info)
    Wiggle.n_calls = 0
    np.random.seed(1)  # noqa: NPY002
    model = model_of(info)
    assert np.random.random() == np.random.RandomState(1).random()  # noqa: NPY002
    assert Wiggle.n_calls == 6
    model.logpost(info["likelihood"]["toy"]["calibration"].origin.probes[-1].point)
    assert Wiggle.n_calls == 7
    assert warnings_of(info, caplog) == []
    other = edited(info, theory={"wiggle": {"external": Wiggle, "frequency": 6.2}})
    assert warnings_of(other, caplog) == [MODEL_WARNING]


@pytest.mark.slow
def test_two_calibrated_likelihoods_with_templates_run_and_resume_quietly(tmp_path, caplog):
    run = wave()
    blocks = {"toy": run.block(), "other": run.block(templates={"model": "lambda x: [x**2]"})}
    info = with_calibration(run.info() | {"likelihood": blocks})
    for name, block in info["likelihood"].items():
        save_calibration(block["calibration"], tmp_path / f"{name}.npz")
        block["calibration"] = str(tmp_path / f"{name}.npz")
    for name, value in {"a": 1, "b": 0.5}.items():
        info["params"][name] |= {"ref": value, "proposal": 0.03}
    for n_rows in 20, 30:
        info |= {"sampler": {"mcmc": {"max_samples": n_rows, "seed": 1}}}
        sampler = cobaya.run(info, output=str(tmp_path / "fit"), resume=True)[1]
        assert len(sampler.samples()) == n_rows
    assert "changed" not in caplog.text
