"""HyperparameterMatrix through Cobaya: values, the weights as parameters, and refusals."""

import copy
import time

import numpy as np
import pytest
from cobaya import LoggedError, Theory, get_model, load_samples, run
from runs import Run, uniform
from scipy import special, stats
from support import random_covariance

from covlike_cobaya import HyperparameterMatrix

RNG = np.random.default_rng(4)
COVARIANCE, DATA, X = random_covariance(RNG, 9), RNG.normal(size=9), np.linspace(0, 1, 9)
OWNER = np.repeat([0, 1], [3, 6])
FLAT = uniform(-5, 5, ref=0.1, proposal=0.3)


JOINT = Run(
    "joint",
    "HyperparameterMatrix",
    {"m": FLAT},
    data=DATA.tolist(),
    covariance=COVARIANCE.tolist(),
    datasets={"a": "0:3", "b": "3:9"},
    model="lambda m: m * np.linspace(0, 1, 9)",
)


def log_like(model, **point):
    return model.loglike(point, return_derived=False)


def dense(m, alpha, owner=OWNER, keep=slice(None)):
    """Eq. 20 of Ma & Berndsen 2014."""
    scale = np.array(alpha, dtype=float)[owner] ** -0.5
    covariance = (COVARIANCE * np.outer(scale, scale))[keep][:, keep]
    return pytest.approx(stats.multivariate_normal.logpdf((DATA - m * X)[keep], cov=covariance))


def test_indices_count_in_the_uncut_vector():
    keep = [0, 2, 3, 5, 6]
    sets = {"a": [0, "1:3"], "b": "3:7"}  # the points 7 and 8 are cut, so they need no set
    model = JOINT.model(datasets=sets, select={"indices": keep}, normalized=True)
    assert log_like(model, m=0.4, alpha_a=0.2, alpha_b=3) == dense(0.4, [0.2, 3], keep=keep)


@pytest.mark.parametrize("names", [["x", "y"], [2, 1]])
@pytest.mark.parametrize("kind", ["list", "txt", "npy"])
def test_labels_serve_for_interleaved_sets(tmp_path, names, kind):
    owner = np.arange(9) % 2
    labels = [names[i] for i in owner]
    (tmp_path / "labels.txt").write_text("\n".join(map(str, labels)))
    np.save(tmp_path / "labels.npy", np.array(labels, dtype=float if 1 in names else str))
    source = labels if kind == "list" else f"labels.{kind}"
    model = JOINT.model(datasets=None, dataset_labels=source, path=str(tmp_path), normalized=True)
    point = {f"alpha_{names[0]}": 0.3, f"alpha_{names[1]}": 2}
    assert log_like(model, m=1, **point) == dense(1, [0.3, 2], owner)


@pytest.mark.parametrize("normalized", [False, True])
@pytest.mark.parametrize("form", ["gaussian", "hartlap", "t_distribution"])
def test_unit_weights_give_the_plain_form(form, normalized):
    sims = np.random.default_rng(2).normal(size=(30, 9))
    shared = {"covariance": None, "simulations": sims, "normalized": normalized}
    shared |= {"chi2_param": "chi2_plain", "n_params": 1, "region_dim": 1, "covariance_scale": 2}
    plain = JOINT.info(form, datasets=None, **shared)
    expected, (chi2,) = get_model(plain).loglike({"m": 0.7})
    model = JOINT.model(form=form, **shared)
    assert log_like(model, m=0.7, alpha_a=1, alpha_b=1) == pytest.approx(expected, abs=1e-9)
    assert model.loglike({"m": 0.7, "alpha_a": 3, "alpha_b": 0.1})[1] == [pytest.approx(chi2)]


def test_independent_sets_give_the_original_method_and_its_marginal():
    residual, sizes, alpha = DATA - 0.5 * X, np.array([3, 6]), np.array([0.3, 2])
    parts = [slice(0, 3), slice(3, 9)]
    chi2 = np.array([residual[s] @ np.linalg.solve(COVARIANCE[s, s], residual[s]) for s in parts])
    zeroed = COVARIANCE * (OWNER[:, None] == OWNER)
    for options in {"covariance": zeroed}, {"ignore_cross_covariance": True}:
        value = log_like(JOINT.model(**options), m=0.5, alpha_a=0.3, alpha_b=2)
        assert value == pytest.approx(np.sum(sizes * np.log(alpha) - alpha * chi2) / 2)
        value = log_like(JOINT.model(marginalize_alpha=True, **options), m=0.5)
        marginal = special.gamma(sizes / 2 + 1) * (1 + chi2 / 2) ** (-sizes / 2 - 1)
        assert value == pytest.approx(np.log(marginal).sum())


def test_the_default_prior_is_a_normalised_exponential():
    prior = JOINT.model(run_params={"m": 0, "alpha_b": 1}).logprior
    assert prior([2.0]) == pytest.approx(-2 - np.log1p(-np.exp(-10)))
    assert prior([10.1]) == prior([-0.1]) == -np.inf


@pytest.mark.parametrize("where", ["run", "likelihood"])
@pytest.mark.parametrize("entry", [{"ref": 0.3}, {"latex": "w"}, {"proposal": 0.01}, None])
def test_a_partial_entry_keeps_the_other_defaults(where, entry):
    given = (
        JOINT.info(run_params={"alpha_a": entry})
        if where == "run"
        else JOINT.info(params={"alpha_a": entry})
    )
    before = copy.deepcopy(given)
    default = JOINT.model().parameterization.sampled_params_info()["alpha_a"]
    sampled = get_model(given).parameterization.sampled_params_info()
    assert sampled["alpha_a"] == {**default, **(entry or {})}
    assert given == before


@pytest.mark.parametrize("entry", [{"prior": {"min": 0.01, "max": 0.1}}, [0.01, 0.1]])
def test_a_new_prior_starts_inside_itself(entry):
    model = JOINT.model(run_params={"alpha_a": entry})
    start = model.prior.reference(max_tries=5, random_state=np.random.default_rng(0))
    assert 0.01 < start[model.prior.params.index("alpha_a")] < 0.1


def test_weights_can_be_fixed_tied_and_reparametrised():
    fixed = JOINT.model(run_params={"alpha_a": 2}, normalized=True)
    assert log_like(fixed, m=1, alpha_b=0.5) == dense(1, [2, 0.5])
    tied = JOINT.model(run_params={"alpha_b": "lambda alpha_a: 2 * alpha_a"}, normalized=True)
    assert log_like(tied, m=1, alpha_a=0.4) == dense(1, [0.4, 0.8])
    in_logs = {"u": {**FLAT, "drop": True}, "alpha_a": {"value": "lambda u: np.exp(u)"}}
    model = JOINT.model(run_params=in_logs, normalized=True)
    assert log_like(model, m=1, u=-1, alpha_b=1) == dense(1, [np.exp(-1), 1])
    assert ["m"] in model.get_param_blocking_for_sampler()[0]


def test_bad_points_are_rejected_with_one_warning(caplog):
    model = JOINT.model(run_params={"alpha_a": FLAT}, model="lambda m: np.full(9, m or np.nan)")
    for m, alpha in (1, 0), (1, -2), (0, 1), (0, 2):
        assert log_like(model, m=m, alpha_a=alpha, alpha_b=1) == -np.inf
    assert caplog.text.count("not positive") == caplog.text.count("not finite") == 1


def test_two_instances_keep_their_weights_apart():
    both = JOINT.info(normalized=True)
    both["likelihood"]["other"] = JOINT.block()
    with pytest.raises(LoggedError, match=r"other also uses alpha_a, alpha_b.*alpha_prefix"):
        get_model(both)
    both["likelihood"]["other"] = JOINT.block(alpha_prefix="w_", normalized=True)
    point = {"m": 1, "alpha_a": 1, "alpha_b": 2, "w_a": 3, "w_b": 4}
    assert list(get_model(both).loglikes(point)[0]) == [dense(1, [1, 2]), dense(1, [3, 4])]


def test_another_likelihood_may_use_a_weight_but_not_silently(caplog):
    given = JOINT.info()
    given["likelihood"]["bao"] = "lambda alpha_a: -alpha_a"
    get_model(given)
    assert "bao also uses alpha_a" in caplog.text


class Line(Theory):
    """Takes whatever parameter is left over, as CLASS does."""

    calls = 0

    def get_allow_agnostic(self):
        return True

    def get_can_provide(self):
        return ["line"]

    def get_can_provide_params(self):
        return ["slope"]

    def calculate(self, state, want_derived=True, **params):
        assert set(params) == {"m"}
        self.calls += 1
        state["line"], state["derived"] = params["m"] * X, {"slope": params["m"]}


class Subclass(HyperparameterMatrix):
    params = {"shift": 0.0, "alpha_b": {"latex": "w"}}  # noqa: RUF012

    def get_requirements(self):
        return {"line": None}

    def predict(self, **params):
        return self.provider.get_result("line") + params["shift"]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"input_params": []},
        {"model": {"theory": "line"}},
        {"model": lambda slope: slope * X},
        {"model": None, "class": None, "external": Subclass},
    ],
    ids=["function", "input_params", "theory", "derived", "subclass"],
)
@pytest.mark.parametrize("rebuilt", [False, True])
def test_a_step_in_the_weights_does_no_work_on_the_data(options, rebuilt):
    model = get_model({**JOINT.info(normalized=True, **options), "theory": {"line": Line}})
    if rebuilt:
        model.add_requirements({"line": None})
    like, calls = model.likelihood["joint"], []
    products = like.core.products
    like.core.products = lambda residual: calls.append(1) or products(residual)
    # The last step returns to an earlier m, as a sampler does after a rejection.
    for m, alpha in (1, 0.5), (1, 2), (2, 2), (2, 3), (1, 4):
        assert log_like(model, m=m, alpha_a=alpha, alpha_b=1) == dense(m, [alpha, 1])
    assert len(calls) == model.theory["line"].calls == 2
    assert sorted(model.get_param_blocking_for_sampler()[0]) == [["alpha_a", "alpha_b"], ["m"]]


def test_a_subclass_may_set_the_options_that_name_the_weights():
    class Renamed(HyperparameterMatrix):
        alpha_prefix = "w_"

    model = JOINT.model(run_params={"w_a": {"ref": 2}}, external=Renamed, **{"class": None})
    assert sorted(model.prior.params) == ["m", "w_a", "w_b"]


def test_the_sampler_oversamples_the_weights_of_a_slow_model():
    model = JOINT.model(model=lambda m: time.sleep(0.05) or m * X)
    model.measure_and_set_speeds(random_state=np.random.default_rng(0))
    blocks, repeats = model.get_param_blocking_for_sampler(oversample_power=0.4)
    assert blocks == [["m"], ["alpha_a", "alpha_b"]]
    assert repeats[1] > repeats[0]


def test_logp_can_be_called_directly():
    options = JOINT.block(normalized=True, **{"class": None})
    assert HyperparameterMatrix(options).logp(m=2, alpha_a=1, alpha_b=3) == dense(2, [1, 3])


def test_a_chain_resumes_and_is_post_processed(tmp_path):
    given = {**JOINT.info(run_params={"alpha_a": {"ref": 0.5}}), "output": str(tmp_path / "chain")}
    given["sampler"] = {"mcmc": {"max_samples": 30, "seed": 1}}
    updated, _ = run(given)
    assert updated["likelihood"]["joint"]["version"]["extras"]
    given["sampler"]["mcmc"]["max_samples"] = 60
    assert len(run(given, resume=True)[1].products()["sample"]) == 60
    swap = {"remove": {"likelihood": {"joint": None}}, "suffix": "again"}
    swap["add"] = {"likelihood": {"joint": JOINT.block(normalized=True)}}
    run({"output": given["output"], "post": swap})
    row = load_samples(f"{given['output']}.post.again", combined=True).data.iloc[-1]
    assert -row["chi2__joint"] / 2 == dense(row["m"], [row["alpha_a"], row["alpha_b"]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"datasets": None}, "give either datasets"),
        ({"dataset_labels": ["a"] * 9}, "give either datasets"),
        ({"datasets": ["0:3", "3:9"]}, "datasets must map"),
        ({"datasets": {"a": "0:4", "b": "3:9"}}, "a and b overlap at the points 3"),
        ({"datasets": {"a": "0:3", "b": "4:8"}}, "leaves out 2 of the 9 fitted points: 3, 8"),
        ({"datasets": {"a": "0:3", "b": "3:12"}}, r"datasets\.b"),
        ({"datasets": {"a": "0:9", "b": None}}, r"datasets\.b"),
        ({"datasets": {"a-1": "0:9"}}, "cannot name a set"),
        ({"datasets": {False: "0:9"}}, "cannot name a set"),
        ({"datasets": {1: "0:3", "1": "3:9"}}, "names a set twice"),
        ({"select": {"indices": ["3:9"]}}, "no point of the set a is left"),
        ({"datasets": None, "dataset_labels": ["a", "b"]}, "has 2 labels"),
        ({"datasets": None, "dataset_labels": "absent.txt"}, r"absent\.txt"),
        ({"form": "matching_prior", "n_sims": 50}, "cannot take weights"),
        ({"form": "hartlapp"}, "Did you mean 'hartlap'"),
        ({"form": "hartlap"}, "needs n_sims"),
        ({"form": "t_distribution", "n_sims": 9}, "needs at least 10"),
        ({"marginalize_alpha": True}, "needs independent sets"),
        ({"marginalize_alpha": "yes"}, "true or false"),
        ({"marginalize_alpha": True, "form": "t_distribution", "n_sims": 50}, "no formula"),
        ({"alpha_prefix": "1"}, "alpha_prefix must be"),
        ({"compression": [[1] * 9]}, "compression cannot be used with weights"),
        (
            {"templates": {"vectors": [[1] * 9]}, "marginalize_alpha": True},
            "when the likelihood also has templates",
        ),
        ({"run_params": {"alpha_a": 0}}, "must be positive; got alpha_a = 0"),
        ({"run_params": {"alpha_a": {"derived": "lambda m: m"}}}, "neither sampled nor set"),
        ({"model": lambda m, alpha_a: m * X}, "the model also uses alpha_a"),
        ({"model": lambda m, alpha_a=1: m * X}, "the model also uses alpha_a"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(LoggedError, match=f"joint: .*{message}"):
        JOINT.model(**options)


def test_a_prediction_of_the_wrong_length_stops_the_run():
    model = JOINT.model(model="lambda m: [m, m]", stop_at_error=False)
    with pytest.raises(LoggedError, match="returned 2 values"):
        log_like(model, m=1, alpha_a=1, alpha_b=1)


@pytest.mark.slow
def test_cobaya_doc_and_bib():
    text = HyperparameterMatrix.get_defaults(return_yaml=True, yaml_expand_defaults=False)
    assert all(f"\n{option}:" in text for option in ("datasets", "marginalize_alpha", "select"))
    assert "1309.3271" in HyperparameterMatrix.get_bibtex()
