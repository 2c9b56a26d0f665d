"""Corrected, through Cobaya, against the formulas in support.py."""

import copy
import pickle

import numpy as np
import pytest
import wrapped_likelihoods as theirs
import yaml
from cobaya import get_model, load_samples, run
from cobaya.input import get_default_info
from cobaya.log import LoggedError
from cobaya.yaml import yaml_load_file
from runs import Run, short_chain, uniform
from support import (
    CLASSES,
    ROOT,
    expected_log_like,
    factor_or_exponent,
    random_covariance,
    read_columns,
    skip_unless_cobaya_has,
)
from toys.bowl import BOWL

import covlike_cobaya
from covlike_cobaya import Corrected
from covlike_cobaya.likelihoods.switching import correction
from covlike_cobaya.likelihoods.switching.known import Facts

FLAT = uniform(-5, 5, ref=1, proposal=0.2)
GAUSSIAN = {"mean": [0.0], "cov": [[0.01]], "input_params": ["a"]}


RUN = Run("mine", "Corrected", {}, form="matching_prior", n_sims=40, n_data=12, n_params=3)


def info(wraps, names="a", **options):
    """A run that wraps a likelihood of these parameters."""
    found = RUN.info(wraps=wraps, run_params=dict.fromkeys(names, FLAT), **options)
    if "Survey" in str(wraps):
        found["theory"] = {"wrapped_likelihoods.Idle": None}
    return found


def log_like(wraps, a, **options):
    return get_model(info(wraps, **options)).loglike({"a": a}, return_derived=False)


def formula(chi2, form="matching_prior", n_data=12, n_params=3):
    return pytest.approx(expected_log_like(form, chi2, 40, n_data, n_params), rel=0, abs=1e-9)


@pytest.mark.parametrize("normalized", [{}, {"normalized": False}])
@pytest.mark.parametrize("form", CLASSES)
def test_cobayas_gaussian(form, normalized):
    skip_unless_cobaya_has("gaussian")
    mean, cov = np.array([0.1, 0.2, 0.3]), random_covariance(np.random.default_rng(0), 3)
    options = {"mean": mean, "cov": cov, "form": form, "n_data": None, "n_params": "auto"}
    model = get_model(info("gaussian", "abc", chi2_param="plain", **options, **normalized))
    residual = np.array([1.0, -1.0, 0.5]) - mean
    chi2 = residual @ np.linalg.solve(cov, residual)
    value, derived = model.loglike([1.0, -1.0, 0.5])
    assert value == formula(chi2, form, 3)
    assert derived == [pytest.approx(chi2)]
    assert model.loglike(mean)[0] == 0


def test_a_class_keeps_its_options_parameters_prior_helper_and_speed():
    options = {"noise": 0.25, "label": "only annotated"}
    wrapped = get_model(info("wrapped_likelihoods.Survey", chi2_param="plain", **options))
    unwrapped = {"mine": {"class": "wrapped_likelihoods.Survey", **options}}
    plain = get_model(info(theirs.Survey) | {"likelihood": unwrapped})
    point = {"a": 1.3, "gain": 0.9, "shift": 0.2}
    chi2 = theirs.survey_chi2(**point, noise=0.25)
    before = plain.logposterior(point, as_dict=True)
    for _ in range(2):  # the second comes from the cache
        after = wrapped.logposterior(point, as_dict=True)
        assert after["loglikes"]["mine"] == formula(chi2)
    assert after["logpriors"] == before["logpriors"] and "tie" in after["logpriors"]
    assert after["derived"] == pytest.approx(
        {**before["derived"], "plain": chi2, "chi2__lss": -2 * after["loglikes"]["mine"]}
    )
    like = wrapped.likelihood["mine"]
    assert (type(like), like.speed, like.label) == (theirs.Survey, 123, "only annotated")
    assert like.input_params == plain.likelihood["mine"].input_params
    assert "shape" in wrapped.theory


@pytest.mark.parametrize("chi2_param", [None, "plain"])
@pytest.mark.parametrize(
    "wraps",
    [
        theirs.function,
        "lambda a: -0.5 * a**2",
        "import_module('wrapped_likelihoods').function",
        "wrapped_likelihoods.function",
        theirs.NoLogp,
        "wrapped_likelihoods.Recursive",
        theirs.LateLogp,
    ],
)
def test_every_way_to_name_it(wraps, chi2_param):
    value, derived = get_model(info(wraps, chi2_param=chi2_param)).loglike({"a": -3})
    assert value == formula(9)
    assert derived == ([9] if chi2_param else [])


def test_a_function_with_requirements_and_derived_parameters():
    def function(b, _self):
        return -0.5 * (_self.provider.get_param("a") - b) ** 2, {"twice": 2 * b}

    run_info = info(function, "ab", requires=["a"], output_params=["twice"], chi2_param="plain")
    run_info["params"]["twice"] = None
    result = get_model(run_info).logposterior({"a": 3, "b": 1}, as_dict=True)
    assert result["loglikes"]["mine"] == formula(4)
    assert result["derived"] == {"twice": 2, "plain": 4}


def test_python_path(tmp_path):
    (tmp_path / "far_away.py").write_text("from wrapped_likelihoods import Recursive, function\n")
    for wraps in ["import_module('far_away').function", "far_away.Recursive", "far_away.function"]:
        assert log_like(wraps, 2, python_path=str(tmp_path)) == formula(4)


def test_alone_and_as_an_external_class():
    options = RUN.block(wraps=theirs.Recursive)
    del options["class"]
    like = Corrected(options)
    assert like.logp(a=-2) == formula(4)
    assert (like.n_data, like.form) == ("mine", "mine")
    model = get_model(
        {"likelihood": {"mine": {"external": Corrected, **options}}, "params": {"a": FLAT}}
    )
    assert model.loglike([2])[0] == formula(4)


def test_an_external_line_left_in_is_not_run_uncorrected():
    with pytest.raises(LoggedError, match="does not recognize some options"):
        get_model(info(theirs.function, external=theirs.function))


def test_offset_and_hartlap_factor_are_taken_out_once():
    h = factor_or_exponent("hartlap", 40, 12, 3)

    def function(a):
        return 7 - 0.5 * a**2 / h

    assert log_like(function, 3, logp_offset=7, hartlap_applied=True) == formula(9)
    assert log_like(function, 3, logp_offset=7, hartlap_applied=True, form="hartlap") == (
        pytest.approx(function(3) - 7)
    )


def test_a_negative_chi2_stops_the_run_but_rounding_does_not():
    with pytest.raises(LoggedError, match=r"mine: .*negative chi-squared \(-0.02\).*logp_offset"):
        log_like("lambda a: 0.01", 1)
    assert log_like("lambda a: 1e-12", 1) == 0


@pytest.mark.parametrize("wraps", ["lambda a: -np.inf", "lambda a: np.nan", "lambda a: 1 / 0"])
@pytest.mark.parametrize("form", ["hartlap", "t_distribution"])
def test_rejected_points_stay_rejected(wraps, form):
    assert log_like(wraps, 1, form=form) == -np.inf
    assert log_like(theirs.NoLogp, 4.5, form=form) == -np.inf


def test_subclasses_of_known_likelihoods():
    gaussian = pytest.importorskip("cobaya.likelihoods.gaussian").Gaussian

    class Renamed(gaussian):
        pass

    class Doubled(gaussian):
        def logp(self, **params):
            return 2 * super().logp(**params)

    options = {**GAUSSIAN, "n_data": None, "n_params": 1}
    assert log_like(Renamed, 0.2, **options) == formula(4, n_data=1, n_params=1)
    with pytest.raises(LoggedError, match=r"Doubled.logp replaces.*n_data.*and logp_offset"):
        log_like(Doubled, 0.2, **options)
    options |= {"n_data": 1, "logp_offset": -np.log(2 * np.pi * 0.01)}
    assert log_like(Doubled, 0.2, **options) == formula(8, n_data=1, n_params=1)


def test_a_clash_of_names_is_reported_and_can_be_settled():
    with pytest.raises(LoggedError, match=r"clash.*both have n_sims.*wrapped_options: {n_sims: 7}"):
        log_like(theirs.OwnCount, 1)
    assert log_like(theirs.OwnCount, 1, wrapped_options={"n_sims": 5}) == formula(5)


class OurSubclass(covlike_cobaya.Hartlap):
    pass


@pytest.mark.parametrize(
    ("wraps", "options", "message"),
    [
        ("covlike_cobaya.Hartlap", {}, "made twice"),
        ("covlike_cobaya.Corrected", {}, "made twice"),
        (OurSubclass, {}, "made twice"),
        (Corrected(RUN.block(wraps=theirs.Recursive)).logp, {}, "made twice"),
        ("gausian", {}, "cannot load 'gausian'.*Did you mean 'gaussian'"),
        ("wrapped_likelihoods.Survy", {}, "Did you mean 'wrapped_likelihoods.Survey'"),
        ("no_such_package.Survey", {}, "cannot load 'no_such_package.Survey'.*python_path"),
        (None, {}, "wraps must be"),
        (dict, {}, "not a Cobaya likelihood"),
        (theirs.OwnProperty, {}, "not a Cobaya likelihood"),
        (theirs.LateCalculate, {}, "replaces its calculate"),
        (theirs.OwnHartlap, {}, "sets use_hartlap. Add hartlap_applied"),
        (theirs.Survey, {"nosie": 1}, "nosie.*noise"),
        (theirs.Survey, {"chi2_param": "worst"}, "a parameter of its own"),
        (theirs.function, {"chi2_param": "chi2__a"}, "chi2_param must be"),
        (theirs.function, {"form": "matching"}, "mine: form must be one of"),
        (theirs.function, {"form": None}, "form must be one of"),
        (theirs.function, {"n_data": None}, "mine: .*Add n_data"),
        (theirs.function, {"n_sims": None}, "needs n_sims"),
        (theirs.function, {"n_sims": 14}, "needs at least 17"),
        (theirs.function, {"n_sims": True}, "whole number"),
        (theirs.function, {"n_params": None}, "needs n_params"),
        (theirs.function, {"hartlap_applied": "yes"}, "true or false"),
        (theirs.function, {"wrapped_options": {"n_sims": 3}}, "does not take"),
        (theirs.function, {"wrapped_options": 3}, "must be a mapping"),
        ("lambda a: None", {}, "must be a number"),
        ("gaussian", GAUSSIAN, "n_data is 12, but the wrapped likelihood itself has 1"),
        ("gaussian", {**GAUSSIAN, "n_data": 1, "logp_offset": 0}, "logp_offset is 0.0, but"),
    ],
)
def test_refusals(wraps, options, message):
    if wraps in ("gaussian", "gausian"):
        skip_unless_cobaya_has("gaussian")
    with pytest.raises(LoggedError, match=message):
        log_like(wraps, 1, **options)


def test_its_documentation_lists_every_option():
    text = get_default_info("covlike_cobaya.Corrected", "likelihood", return_yaml=True)
    assert {"wraps", *RUN.options} < yaml.safe_load(text).keys()
    assert "Sellentin2016" in Corrected.get_bibtex()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wraps", "options"),
    [
        ("wrapped_likelihoods.Survey", {"python_path": str(ROOT / "tests")}),
        ("wrapped_likelihoods.Versioned", {}),
        (theirs.Versioned, {"version": "v1.2"}),
        ("lambda a, gain, shift: -2 * ((1 - gain * a) ** 2 + shift**2)", {}),
    ],
)
def test_resume_post_and_minimize(tmp_path, wraps, options):
    prefix = str(tmp_path / "run")
    start = info(wraps, ["a", "gain", "shift"], chi2_param="plain", **options)
    start["params"]["gain"] = {**FLAT, "prior": {"dist": "norm", "loc": 1, "scale": 0.1}}
    start["output"] = prefix
    mcmc = {"max_samples": 30, "seed": 1, "measure_speeds": False}
    run({**start, "sampler": {"mcmc": mcmc}})
    run({**start, "sampler": {"mcmc": {**mcmc, "max_samples": 50}}}, resume=True)
    stored = yaml_load_file(f"{prefix}.updated.yaml")
    assert stored["likelihood"]["mine"]["version"]["form"] == "matching_prior"
    # Cobaya cannot resume a likelihood with a helper from its updated.yaml, wrapped or not.
    again = {**start, "sampler": {"mcmc": mcmc}} if "theory" in start else prefix
    _, sampler = run(again, override={"sampler": {"mcmc": {"max_samples": 70}}}, resume=True)
    assert sampler.model.likelihood["mine"].version == options.get("version")
    chain = load_samples(prefix, combined=True).data
    assert len(chain) == 70
    plain = chain["plain"].to_numpy()
    assert -0.5 * chain["chi2__mine"].to_numpy() == pytest.approx(
        expected_log_like("matching_prior", plain, 40, 12, 3), rel=1e-6
    )

    added = {"mine": RUN.block(wraps=wraps, form="hartlap", **options)}
    remove = {"likelihood": "mine", "prior": ["tie"] if "theory" in start else []}
    step = {"suffix": "h", "remove": remove, "add": {"likelihood": added}}
    run({"output": prefix, "post": step})
    after = load_samples(f"{prefix}.post.h", combined=True).data
    assert after["chi2__mine"].to_numpy() == pytest.approx(plain * 26 / 39, rel=1e-5)

    minimize = {"minimize": {"seed": 1, "method": "scipy"}}
    best = run({**start, "sampler": minimize})[1].products()["minimum"]
    assert [best[name] for name in ("a", "gain", "shift")] == pytest.approx([1, 1, 0], abs=0.02)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
@pytest.mark.parametrize(
    "wraps",
    [
        "wrapped_likelihoods.Survey",
        "wrapped_likelihoods.Versioned",
        "lambda a, gain, shift: "
        "-0.5 * import_module('wrapped_likelihoods').survey_chi2(a, gain, shift)",
    ],
)
def test_a_copy_of_the_model_moves_on_its_own(wraps, copied):
    no_prior = {"prior": {}} if "Survey" in wraps else {}  # Cobaya's lambda does not pickle
    model = get_model(info(wraps, ["a", "gain", "shift"], chi2_param="plain", **no_prior))
    model.logposterior({"a": 1, "gain": 1, "shift": 0})
    # The second is reached from one of the methods that Corrected has taken over.
    for other in (copied(copied(model)), copied((model.likelihood["mine"].calculate, model))[1]):
        for a in (0.5, 2):
            result = other.logposterior({"a": a, "gain": 1, "shift": 0.1}, as_dict=True)
            chi2 = theirs.survey_chi2(a, 1, 0.1)
            assert result["loglikes"]["mine"] == formula(chi2)
            assert result["derived"]["plain"] == pytest.approx(chi2)
    assert model.likelihood["mine"].current_logp == 0


@pytest.mark.parametrize(
    "other", [BOWL.block(), RUN.block(wraps=theirs.function)], ids=["form", "corrected"]
)
@pytest.mark.parametrize("order", [1, -1])
def test_two_likelihoods_cannot_share_a_chi2_param(other, order):
    run_info = info(theirs.function, "ab", chi2_param="plain")
    run_info["likelihood"]["other"] = {**other, "chi2_param": "plain"}
    run_info["likelihood"]["third"] = "lambda b: 0"
    run_info["likelihood"] = dict(list(run_info["likelihood"].items())[::order])
    with pytest.raises(LoggedError, match=r"stores too. Rename one|claimed by more than one"):
        get_model(run_info)


def test_a_chi2_param_cannot_be_an_input():
    with pytest.raises(LoggedError, match="chi2_param is b, which is an input"):
        get_model(info("lambda a, b: -a * a - b * b", "ab", chi2_param="b"))


@pytest.mark.parametrize("wraps", ["lambda a, b: {}", "wrapped_likelihoods.Scaled"])
def test_post_recomputes_a_chi2_param(tmp_path, caplog, wraps):
    def scaled(scale):
        options = {} if "lambda" in wraps else {"scale": scale}
        text = wraps.format(f"-0.5 * {scale} * (a**2 + b**2)")
        return RUN.block(wraps=text, chi2_param="plain", **options)

    prefix = short_chain(BOWL.info() | {"likelihood": {"mine": scaled(1)}}, tmp_path / "run", 10)
    for removed, scale in [([], 1), (["plain"], 3)]:
        step = {"remove": {"likelihood": "mine", "params": removed}, "suffix": "new"}
        step["add"] = {"likelihood": {"mine": scaled(3)}}
        caplog.clear()
        run({"output": prefix, "post": step}, force=True)
        new = read_columns(f"{prefix}.post.new.1.txt")
        assert new["plain"] == pytest.approx(scale * (new["a"] ** 2 + new["b"] ** 2), rel=1e-6)
        assert ("keeps the chain's old values" in caplog.text) == (not removed)


def test_a_reused_instance_counts_its_parameters_anew():
    like = Corrected(RUN.block(wraps=theirs.Scaled, n_params="auto"), name="mine")
    for b, n_params in [(FLAT, 2), (2, 1), (FLAT, 2)]:
        model = get_model({"likelihood": {"mine": like}, "params": {"a": FLAT, "b": b}})
        assert model.loglike([1, 2][:n_params])[0] == formula(5, n_params=n_params)


@pytest.mark.parametrize(("form", "count"), [("matching_prior", 1), ("matching_gaussian", 0)])
def test_noise_free_data_get_one_warning_under_a_student_form(caplog, form, count):
    model = get_model(info(theirs.function, form=form))
    model.loglike([3])
    assert "far too small" not in caplog.text
    model.loglike([0.1]), model.loglike([0.01])
    assert caplog.text.count("far too small") == count


def test_a_chain_does_not_resume_on_another_number_of_points(tmp_path, monkeypatch):
    scaled = info("wrapped_likelihoods.Scaled", "ab", n_data=None, n_params=1)
    monkeypatch.setattr(correction, "facts_of", lambda _: Facts(12))
    short_chain(scaled, tmp_path / "run", rows=5)
    monkeypatch.setattr(correction, "facts_of", lambda _: Facts(11))
    with pytest.raises(LoggedError, match="n_data was 12 and is now 11"):
        run(str(tmp_path / "run"), resume=True)
