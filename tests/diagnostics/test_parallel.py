"""Evaluating a run in one process, in several, and on MPI ranks."""

import os
from itertools import compress

import numpy as np
import pytest
from cobaya import Theory, get_model
from cobaya.model import Model
from toys import curved
from toys.line import Line
from tqdm import tqdm

from covlike_cobaya import InputError
from covlike_cobaya.diagnostics.parallel import Evaluator, progress
from covlike_cobaya.diagnostics.parallel.workers import process_pool

LINE = Line.draw()
POINTS = np.vstack([np.random.default_rng(0).normal(size=(30, 2)), [[99, 0]]])


@pytest.mark.slow
def test_workers_give_cobayas_values_in_order():
    info = LINE.info() | {"prior": {"extra": lambda m: -(m**2)}}
    info["likelihood"]["other"] = {
        "external": lambda c: (-abs(c), {"process": os.getpid()}),
        "output_params": ["process"],
    }
    info["params"]["process"] = None
    model = get_model(info)
    with Evaluator(info, jobs=2) as run:
        *found, outside = run.evaluate(POINTS)
        assert run.map(abs, [-1, 2, -3], "sizes") == [1, 2, 3]
        assert run.map_with_model(Model.logpost, POINTS[:1], None) == [model.logpost(POINTS[0])]
    assert outside is None
    assert run.n_calls == len(POINTS)
    assert [e.log_posterior for e in found] == [model.logpost(p) for p in POINTS[:-1]]
    assert [e.log_external for e in found] == pytest.approx(-(POINTS[:-1, 0] ** 2))
    assert [e.log_likes["other"] for e in found] == pytest.approx(-abs(POINTS[:-1, 1]))
    assert os.getpid() not in {e.derived[0] for e in found[2:]}  # The first two are timed here.


def test_an_error_stops_the_work_unless_it_is_handled():
    errors = []
    with Evaluator(LINE.info(model="lambda m, c: np.ones(8) * [m, c][int(m)]")) as run:
        with pytest.raises(InputError, match=r"raised IndexError .* at \{'m': 5.0"):
            run.evaluate([[0, 0], [5, 0]])
        found = run.evaluate([[5, 0], [0, 0]], on_error=errors.append)
    assert [bool(e) for e in found] == [False, True]
    assert len(errors) == 1


def test_a_theorys_hidden_error_can_be_asked_for():
    class Fragile(Theory):
        params = {"m": None, "c": None}  # noqa: RUF012

        def calculate(self, state, want_derived=True, **params):
            if params["m"] > 0:
                raise ArithmeticError("the integral diverged")
            state["line"] = np.ones(8)

        def get_line(self):
            return self.current_state["line"]

    with Evaluator(LINE.info(model={"theory": "line"}) | {"theory": {"fragile": Fragile}}) as run:
        assert run.why_rejected([1, 0]) == "ArithmeticError: the integral diverged"
        assert run([1, 0]) is run.why_rejected([-1, 0]) is None


@pytest.mark.slow
def test_answers_to_an_abandoned_map_never_reach_the_next():
    with process_pool(2) as pool:
        with pytest.raises(ValueError, match="invalid literal"):
            list(pool.map(int, ["a", "1", "2", "3"]))
        assert list(pool.map(abs, range(-9, 0))) == list(range(9, 0, -1))
        with pytest.raises(InputError, match=r"died \(exit status 3\)"):
            list(pool.map(os._exit, [3]))


@pytest.mark.parametrize(
    ("speeds", "slow"),
    [
        ({}, ["log_a", "slope"]),
        ({"spectrum": 1, "bias": 100}, ["log_a", "slope"]),
        ({"bias": 100}, ["log_a", "slope"]),
        ({"spectrum": 1, "bias": 2}, ["log_a", "slope", "b"]),
    ],
)
def test_which_parameters_are_slow(speeds, slow):
    info = curved.info(templates=True, requires=["multipoles"])
    info["params"]["gain"] = [0.5, 2]
    info["likelihood"]["toy"]["model"] = (
        "lambda _self, gain: gain * _self.provider.get_result('multipoles')"
    )
    for name, speed in speeds.items():
        info["theory"][name]["speed"] = speed
    with Evaluator(info) as run:
        assert list(compress(run.names, run.is_slow)) == slow


@pytest.mark.parametrize("jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_points_that_share_slow_values_cost_one_slow_call(jobs):
    rng = np.random.default_rng(0)
    points = rng.uniform(0.5, 1, (60, 5))
    points[:, :2] = points[np.arange(60) % 12, :2]
    model = get_model(curved.info())
    expected, before = [model.logpost(point) for point in points], curved.Spectrum.n_calls
    with Evaluator(curved.info(), jobs) as run:
        assert [call.log_posterior for call in run.evaluate(points)] == expected
    assert run.n_slow_calls == run.effort == 12
    assert curved.Spectrum.n_calls - before == (12 if jobs == 1 else 2)


def test_a_stage_that_outgrows_its_bar_reaches_the_end_once(monkeypatch, capsys):
    def at_once(*args, **options):
        return tqdm(*args, **options | {"delay": 0, "mininterval": 0})

    monkeypatch.setattr(progress, "tqdm", at_once)
    with Evaluator(LINE.info()) as run, run.stage("climbing", expected_calls=10):
        for _ in range(30):
            run.evaluate(POINTS[:10])
    shown = capsys.readouterr().err
    assert shown.count("climbing:") > 300 and shown.count("100%") == 1
