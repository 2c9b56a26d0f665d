"""What Cobaya does to a likelihood: copy it, reuse it, resume it and add it in post."""

import copy
import pickle
import sys

import cobaya
import numpy as np
import pytest
from cobaya import LoggedError, Theory, get_model, run
from runs import Run
from support import expected_log_like, run_tool
from toys.line import PARAMS, POINT, Line

from covlike_cobaya import HyperparameterMatrix, MatchingPrior
from covlike_cobaya.likelihoods import internals

LINE = Line.draw()
WAVE = np.sin(5 * LINE.x)
MCMC = {"seed": 1, "max_samples": 5, "measure_speeds": False}


def expected(n_params=2, **point):
    return pytest.approx(expected_log_like("matching_prior", LINE.chi2(**point), 30, 8, n_params))


class LineTheory(Theory):
    def get_requirements(self):
        return ["m", "c"]

    def get_can_provide(self):
        return ["line"]

    def get_can_provide_params(self):
        return ["twice_m"]

    def calculate(self, state, want_derived=True, **params):
        state["line"] = params["m"] * LINE.x + params["c"]
        state["derived"] = {"twice_m": 2 * params["m"]}


class Subclass(MatchingPrior):
    def get_requirements(self):
        return {"line": None}

    def predict(self):
        return self.provider.get_result("line")


WEIGHTS = {"kind": "HyperparameterMatrix", "datasets": {"a": "0:8"}}
COPIED = {
    "theory": {"model": {"theory": "line"}},
    "string": {"templates": {"model": "lambda m: [m * np.arange(8) ** 2]"}},
    "_self": {"model": "lambda m, _self: _self.provider.get_param('c') + m * np.arange(8) / 7"},
    "subclass": {"class": None, "external": Subclass, "model": None},
    "known": {"known_covariance": np.eye(8), "templates": {"vectors": [WAVE], "sigma": 1}},
    "weights": {**WEIGHTS, "model": {"theory": "line"}, "params": {"alpha_a": 2}},
}


@pytest.mark.parametrize("case", COPIED)
@pytest.mark.parametrize("how", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_of_a_model_is_a_model_of_its_own(case, how):
    model = get_model({**LINE.info(**COPIED[case]), "theory": {"line": LineTheory}})
    value = model.loglike(POINT)[0]
    elsewhere = model.loglike({"m": 3, "c": -1})[0]
    twin = how(model)
    assert twin.loglike(POINT, cached=False)[0] == pytest.approx(value) != elsewhere
    assert model.loglike({"m": 3, "c": -1}, cached=False)[0] == elsewhere


def write_model(folder, offset, where):
    (folder / "tools").mkdir(parents=True)
    (folder / "tools" / "grid.py").write_text(
        f"import settings\nOFFSET = settings.OFFSET + {offset}"
    )
    (folder / "settings.py").write_text(f"OFFSET = {offset}")
    imports = "import numpy, settings; from tools.grid import OFFSET"
    top, inside = (imports, "") if where == "top" else ("", imports)
    line = "m * numpy.linspace(0, 1, 8) + c + settings.OFFSET + OFFSET"
    (folder / "survey_model.py").write_text(f"{top}\ndef f(m, c):\n    {inside}\n    return {line}")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "north", "south"),
    [("file", "top", "top"), ("file", "inside", "top"), ("module", "top", "top")],
)
def test_two_models_each_import_their_own_neighbours(tmp_path, kind, north, south):
    likelihoods = {}
    for name, offset, where in ("north", 1, north), ("south", 2, south):
        write_model(tmp_path / name, offset, where)
        if kind == "file":
            model = {"file": "survey_model.py", "function": "f"}
            folder = {"path": str(tmp_path / name)}
        else:
            model = {"module": "survey_model", "function": "f"}
            folder = {"python_path": str(tmp_path / name)}
        likelihoods[name] = LINE.block("gaussian", model=model, **folder)
    path, model = list(sys.path), get_model({"likelihood": likelihoods, "params": PARAMS})
    chi2 = [LINE.chi2(c=POINT["c"] + shift) for shift in (3, 6)]
    np.testing.assert_allclose(-2 * model.loglikes(POINT)[0], chi2)
    assert sys.path == path
    if north == "inside":  # and so they do in another process
        cores = [like.likelihood for like in model.likelihood.values()]
        (tmp_path / "cores").write_bytes(pickle.dumps(cores))
        code = f"import pickle; print(*(c.chi2({POINT}) for c in pickle.load(open('cores', 'rb'))))"
        printed = run_tool(sys.executable, "-c", code, cwd=tmp_path).stdout
        np.testing.assert_allclose(list(map(float, printed.split())), chi2)


def test_a_default_never_hides_what_a_theory_computes():
    def model(c, twice_m=0.0):
        return twice_m / 2 * LINE.x + c

    theory = {"theory": {"line": LineTheory}}
    with pytest.raises(LoggedError, match=r"default for twice_m.*Remove the default"):
        get_model({**LINE.info(model=model), **theory})
    mended = LINE.info(model=lambda c, twice_m: model(c, twice_m))
    assert get_model({**mended, **theory}).loglike(POINT)[0] == expected()


def test_a_default_never_hides_camb():
    pytest.importorskip("camb")
    info = LINE.info(model="lambda c, omegam=0.3: omegam * np.ones(8) + c")
    info["params"] = {"c": [0, 1], "H0": [50, 90], "ombh2": 0.022, "omch2": 0.12, "rdrag": None}
    with pytest.raises(LoggedError, match="default for omegam"):
        get_model({**info, "theory": {"camb": None}})


def test_a_default_never_hides_a_derived_function():
    info = LINE.info(model=lambda m, c=0.0: m * LINE.x + c, n_params=1)
    info["params"]["c"] = {"derived": "lambda m: m - 0.8"}
    with pytest.raises(LoggedError, match=r"default for c.*write value in place of derived"):
        get_model(info)
    info["params"]["c"] = {"value": "lambda m: m - 0.8"}
    assert get_model(info).loglike({"m": 1.1})[0] == expected(1)


def with_sum(m, c):
    return m * LINE.x + c, {"total": m + c, "twice_m": -1.0, "unused": 0.0}


@pytest.mark.parametrize(
    "options",
    [
        {"output_params": ["total"]},
        {"params": {"total": {"derived": True}}},
        {"output_params": ["total"], **WEIGHTS},
        {"output_params": ["total"], "templates": {"vectors": [WAVE], "sigma": 1}},
    ],
)
def test_a_model_returns_derived_parameters(options):
    info = LINE.info(model=with_sum, chi2_param="q", **options)
    info["params"] |= {"total": None, "twice_m": None}
    info["params"] |= {"alpha_a": 1} if "datasets" in options else {}
    derived = get_model({**info, "theory": {"t": LineTheory}}).loglikes(POINT, as_dict=True)[1]
    assert derived == pytest.approx({"total": 1.4, "twice_m": 2.2, "q": LINE.chi2()})


def test_a_derived_parameter_that_the_model_forgets_stops_the_run():
    info = LINE.info(output_params=["total"])
    with pytest.raises(LoggedError, match="expects the derived parameter total"):
        get_model({**info, "params": {**PARAMS, "total": None}}).loglike(POINT)


def test_a_reused_instance_counts_its_parameters_again():
    like = MatchingPrior(LINE.block(n_params="auto", **{"class": None}))
    for params, count in (PARAMS, 2), ({**PARAMS, "c": 0.3}, 1):
        model = get_model({"likelihood": {"line": like}, "params": params})
        assert model.loglike({p: POINT[p] for p in model.prior.params})[0] == expected(count)


@pytest.fixture
def chain(tmp_path):
    info = LINE.info(model={"theory": "line"}, chi2_param="q")
    info |= {"theory": {"line": LineTheory}, "sampler": {"mcmc": MCMC}}
    sample = run(info)[1].products()["sample"]

    def post(**steps):
        return cobaya.post({**info, "post": steps}, sample)[1].products()["sample"][0]

    return info, post


@pytest.mark.parametrize("options", [{}, {**WEIGHTS, "datasets": {"a": "0:1"}}])
def test_post_adds_a_likelihood_that_needs_no_theory(chain, options):
    params = {"alpha_a": 1} if options else {}
    slope = Run("slope", "Gaussian", params, data=[2.0], covariance=[[4.0]], model="lambda m: [m]")
    _, post = chain
    sample = post(add=slope.info(**options))
    np.testing.assert_allclose(sample["chi2__slope"], (sample["m"] - 2) ** 2 / 4)


def test_post_recomputes_a_chi2_param_that_it_removes(chain):
    info, post = chain
    add = {"likelihood": {"line": {**info["likelihood"]["line"], "covariance_scale": 2}}}
    sample = post(remove={"likelihood": {"line": None}, "params": ["q"]}, add=add)
    chi2 = [LINE.chi2(m=m, c=c) / 2 for m, c in zip(sample["m"], sample["c"], strict=True)]
    np.testing.assert_allclose(sample["q"], chi2)


UNITS = np.repeat([1e6, 1e-6], 4)  # a change in the small half must show as well
FILES = {
    "data": np.column_stack([LINE.x, LINE.data * UNITS]),
    "sims": LINE.sims * UNITS,
    "known": np.diag(np.arange(1.0, 9) * UNITS**2),
    "templates": WAVE[None] * UNITS,
}
SWAP = [0, 1, 2, 3, 4, 5, 7, 6]
CHANGES = {
    "known_covariance": ("known", FILES["known"][SWAP][:, SWAP]),
    "templates": ("templates", FILES["templates"][:, SWAP]),
    "x": ("data", FILES["data"] + np.eye(8, 2, -7) * [1e-4, 0]),
    "data had other numbers, or the same ones in another order": ("data", FILES["data"] * [1, -1]),
    "data": ("data", np.column_stack([LINE.x, FILES["data"][SWAP, 1]])),
    "covariance": ("sims", FILES["sims"] * [1, 1, 1, 1, 1, 1, 1, -1]),
    "simulations": ("sims", FILES["sims"] + UNITS),
    "n_sims was 30 and is now 31": ("sims", np.vstack([FILES["sims"], UNITS])),
}


@pytest.mark.slow
@pytest.mark.parametrize("given_as", ["name", "object", "weighted object"])
def test_a_chain_resumes_after_rounding_but_after_no_other_change(tmp_path, given_as):
    def write(files):
        for name, values in files.items():
            np.savetxt(tmp_path / f"{name}.txt", values)

    block = {"path": str(tmp_path), "data": {"file": "data.txt", "columns": 1, "x": 0}}
    block |= {"simulations": "sims.txt", "known_covariance": "known.txt"}
    block |= {"templates": {"vectors": "templates.txt"}}
    block["model"] = "lambda m, c, x: (m * x + c) * np.repeat([1e6, 1e-6], 4)"
    if given_as == "object":
        block |= {"class": None, "external": MatchingPrior}
    if given_as == "weighted object":
        block |= {**WEIGHTS, "class": None, "external": HyperparameterMatrix}
    info = {**LINE.info(**block), "sampler": {"mcmc": dict(MCMC)}, "output": str(tmp_path / "c")}
    write(FILES)
    run(info)
    for words, (name, values) in CHANGES.items():
        write({**FILES, name: values})
        with pytest.raises(LoggedError, match=f"since this chain began: (covariance, )?{words}"):
            run(info, resume=True)
    write({name: values * (1 + 3e-13) for name, values in FILES.items()})
    info["sampler"]["mcmc"]["max_samples"] = 10
    assert len(run(info, resume=True)[1].products()["sample"]) == 10
    write({**FILES, "sims": FILES["sims"][:25]})
    run(info, force=True)
    run(info, resume=True)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"templates": {"vectors": [np.arange(40.0) ** 2]}},
        {"templates": {"model": lambda m: [m * np.arange(40.0) ** 2], "sigma": 1}},
        {"known_covariance": np.eye(40)},
    ],
)
@pytest.mark.parametrize(
    ("form", "noise", "warnings"),
    [("matching_prior", 0, 1), ("exact_coverage", 0.1, 1), ("matching_gaussian", 0, 0)],
)
def test_data_without_noise_get_one_warning_under_a_student_form(
    options, form, noise, warnings, caplog
):
    line = Line.draw(40, 60)
    truth = line.x + 0.5
    for data, count in (line.data, 0), (truth + noise * (line.data - truth), warnings):
        model = line.model(form, data=data, **options)
        for slope in 3, 1.01, 1.0:
            model.loglike({"m": slope, "c": 0.5})
        found = [r.getMessage() for r in caplog.records if "far too small" in r.getMessage()]
        assert len(found) == count
        assert all("MatchingGaussian" in text and "covariance_scale" in text for text in found)


def test_a_private_name_that_cobaya_has_dropped_stops_the_run():
    with pytest.raises(LoggedError, match="needs Cobaya's internal _component_order"):
        internals.components_of(object())
