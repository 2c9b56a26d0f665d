"""The four kinds of model, and the parameters that reach them."""

import numpy as np
import pytest
from cobaya import LoggedError, Theory, get_model
from support import expected_log_like
from toys.line import PARAMS, POINT, Line

from covlike_cobaya import MatchingPrior

LINE = Line.draw()
EXPECTED = pytest.approx(expected_log_like("matching_prior", LINE.chi2(), 30, 8, 2), abs=1e-9)


class LineTheory(Theory):
    def get_requirements(self):
        return ["m", "c"]

    def get_can_provide(self):
        return ["line"]

    def calculate(self, state, want_derived=True, **params):
        state["line"] = params["m"] * LINE.x + params["c"]


class GetterTheory(Theory):
    """Has a get_ method, and asks for its parameters only once it is used."""

    def must_provide(self, **requirements):
        return {"m": None, "c": None}

    def get_line(self):
        return self.provider.get_param("m") * LINE.x + self.provider.get_param("c")


class TakesAnything(Theory):
    """Like CLASS: it gets the parameters that are left over, and has defaults for the rest."""

    def get_allow_agnostic(self):
        return True

    def get_can_provide_params(self):
        return ["twice_m"]

    def calculate(self, state, want_derived=True, **params):
        state["derived"] = {"twice_m": 2 * params.get("m", 0)}


def with_theory(theory, **options):
    return get_model({**LINE.info(**options), "theory": {"theory": theory}})


@pytest.mark.parametrize("kind", ["file", "file beside the run", "module"])
def test_a_function_on_disk_gets_the_uncut_x(kind, tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    monkeypatch.chdir(tmp_path)
    np.savetxt("data/d.txt", np.column_stack([[*LINE.x, 2], [*LINE.data, 99]]))
    folder = tmp_path / "data" if kind == "file" else tmp_path
    (folder / "line_model.py").write_text(
        "def f(x, m, c):\n    assert len(x) == 9\n    return m*x + c"
    )
    where = {"module": "line_model"} if kind == "module" else {"file": "line_model.py"}
    options = {
        "path": "data",
        "data": {"file": "d.txt", "columns": 1, "x": 0},
        "simulations": np.column_stack([LINE.sims, np.arange(30)]),
        "select": {"x_max": 1},
        "model": {**where, "function": "f"},
    }
    assert LINE.log_like(**options) == EXPECTED


def test_two_model_files_of_one_name(tmp_path):
    likelihoods = {}
    for name, offset in [("one", 0), ("two", 1)]:
        (tmp_path / name).mkdir()
        source = f"import numpy\ndef f(m, c): return m * numpy.linspace(0, 1, 8) + c + {offset}"
        (tmp_path / name / "model.py").write_text(source)
        model = {"file": "model.py", "function": "f"}
        likelihoods[name] = LINE.block("gaussian", path=str(tmp_path / name), model=model)
    values = get_model({"likelihood": likelihoods, "params": PARAMS}).loglikes(POINT)[0]
    np.testing.assert_allclose(-2 * values, [LINE.chi2(), LINE.chi2(c=POINT["c"] + 1)])


@pytest.mark.parametrize(
    "model",
    [
        lambda m, c: list(m * LINE.x + c),
        lambda m, c=5.0, unused=0.0: m * LINE.x + c + unused,
        lambda *, m, c: m * LINE.x + c,
        lambda m, c, _self: m * LINE.x + _self.provider.get_param("c"),
    ],
)
def test_callables(model):
    assert LINE.log_like(model=model, n_params="auto") == EXPECTED


@pytest.mark.parametrize("theory", [LineTheory, GetterTheory])
def test_a_theory_result(theory):
    model = with_theory(theory, model={"theory": "line"}, n_params="auto")
    model.loglike({"m": 0, "c": 0})
    assert model.loglike(POINT)[0] == EXPECTED


class StatesRequirements(MatchingPrior):
    def get_requirements(self):
        return {"m": None, "c": None}

    def predict(self, **params):
        return params["m"] * LINE.x + self.provider.get_param("c")


class DeclaresParams(MatchingPrior):
    params = {"m": None, "c": None}  # noqa: RUF012

    def predict(self, **params):
        return params["m"] * LINE.x + params["c"]


class NamesArguments(MatchingPrior):
    def predict(self, m, c):
        return m * LINE.x + c


@pytest.mark.parametrize("subclass", [StatesRequirements, DeclaresParams, NamesArguments])
def test_a_subclass(subclass):
    options = {"class": None, "external": subclass, "model": None, "chi2_param": "q"}
    value, derived = LINE.model(**options, n_params="auto").loglike(POINT)
    assert value == EXPECTED
    assert derived == pytest.approx([LINE.chi2()])


def test_a_shared_parameter_still_reaches_a_theory_that_takes_anything():
    model = with_theory(TakesAnything, model=lambda m, c, twice_m: (twice_m - m) * LINE.x + c)
    assert model.loglike(POINT)[0] == EXPECTED


def test_input_params_keeps_a_nuisance_parameter_from_that_theory():
    model = with_theory(
        TakesAnything, model=lambda c, twice_m: twice_m / 2 * LINE.x + c, input_params=["c"]
    )
    assert model.loglike(POINT)[0] == EXPECTED
    assert list(model.theory["theory"].input_params) == ["m"]
    assert [str(user) for user in model.sampled_dependence["c"]] == ["line"]


def test_a_default_never_hides_a_parameter_from_that_theory():
    with pytest.raises(LoggedError, match="default for m, which keeps that parameter from theory"):
        with_theory(TakesAnything, model=lambda c, twice_m, m=1: LINE.x)


def test_a_default_never_hides_a_derived_parameter():
    info = LINE.info(model=lambda m, c, twice_m=1: LINE.x)
    info["params"]["twice_m"] = None
    with pytest.raises(LoggedError, match="default for twice_m, which this run computes"):
        get_model({**info, "theory": {"theory": TakesAnything}})


def test_a_parameter_shared_with_camb():
    pytest.importorskip("camb")
    block = LINE.block(model="lambda H0, rdrag, c: H0 * rdrag / 1e4 * np.linspace(0, 1, 8) + c")
    params = {"H0": {"prior": [50, 90]}, "ombh2": {"prior": [0.01, 0.03]}, "omch2": 0.12, "c": 0.3}
    info = {"likelihood": {"line": block}, "theory": {"camb": None}}
    model = get_model({**info, "params": {**params, "rdrag": None, "omegam": None}})
    value, (rdrag, omegam) = model.loglike([60, 0.02])
    assert omegam == pytest.approx(0.1406 / 0.36, abs=1e-3)
    chi2 = LINE.chi2(m=60 * rdrag / 1e4)
    assert value == pytest.approx(expected_log_like("matching_prior", chi2, 30, 8, 2))


def test_auto_counts_what_is_sampled_and_reaches_this_likelihood():
    info = LINE.info(n_params="auto")
    info["likelihood"]["other"] = "lambda z: -z**2"
    wide = {"prior": [-5, 5]}
    info["params"] = {"u": {**wide, "drop": True}, "m": "lambda u: 2 * u", "c": 0.3, "z": wide}
    expected = expected_log_like("matching_prior", LINE.chi2(), 30, 8, 1)
    assert get_model(info).loglikes({"u": 0.55, "z": 0})[0][0] == pytest.approx(expected)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_prediction_that_is_not_finite_rejects_the_point_with_one_warning(bad, caplog):
    model = LINE.model(model=lambda m, c: m * LINE.x + (c if m > 0 else bad))
    assert [model.loglike([m, 0])[0] for m in (-1, -2)] == [-np.inf, -np.inf]
    assert model.loglike(POINT)[0] == EXPECTED
    assert caplog.text.count("not finite") == 1


def test_an_exception_in_the_model_stops_the_run_unless_asked():
    def model(m, c):
        raise ValueError("outside the table")

    with pytest.raises(ValueError, match="outside the table"):
        LINE.log_like(model=model)
    assert LINE.log_like(model=model, stop_at_error=False) == -np.inf
