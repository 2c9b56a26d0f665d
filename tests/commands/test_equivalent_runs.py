"""One posterior, written in different ways, gives one answer in every command.

The model is a + b x + m cos 2πx + n cos 3πx. Something else measures m about as well as these data
do, and n far better. The run samples each parameter in its own unit.
"""

import os
from dataclasses import dataclass
from pathlib import Path

import cobaya
import numpy as np
import pytest
from command_line import covlike_json
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from runs import normal, save, short_chain, uniform
from toys.survey import Survey, X

MODEL = "lambda x, a, b, m, n: a + b * x + m * np.cos(2 * np.pi * x) + n * np.cos(3 * np.pi * x)"
SURVEY = Survey(MODEL, {}, n_sims=60)
#: The mean and the error bar of the other measurements, and the half width of every flat prior.
MEASURED, REACH = {"m": (0.03, 0.07), "n": (0.001, 0.002)}, 4
SHEAR = 0.7
#: A likelihood that has no effect, but brings parameters and priors with it.
BRINGER = """
from cobaya.likelihood import Likelihood

class Bringer(Likelihood):
    params = {params}
    prior = {priors}

    def logp(self, **params):
        return 0.0
"""


@dataclass(frozen=True)
class Way:
    """How to write the run. Each sampled parameter is 10^power times the one that it gives."""

    constraint_under: str = "params"
    params_from: str = "the run"
    sheared: bool = False
    dropped: bool = False
    powers: tuple = (0, 0, 0, 0)

    @property
    def units(self):
        return dict(zip("abmn", 10.0 ** np.array(self.powers), strict=True))

    def info(self):
        sampled, terms = {}, {}
        for name, unit in self.units.items():
            unit = float(unit)
            sampled[f"s{name}"] = uniform(-REACH * unit, REACH * unit)
            if name in MEASURED:
                mean, sigma = MEASURED[name]
                # The constant undoes the flat prior's, so that the evidence stays the same.
                constant = np.log(2 * REACH / (sigma * np.sqrt(2 * np.pi)))
                squared = f"((s{name} / {unit} - {mean}) / {sigma}) ** 2"
                terms[f"of_{name}"] = f"lambda s{name}: {constant} - {squared} / 2"
                if self.constraint_under == "params":
                    sampled[f"s{name}"] = normal(mean * unit, sigma * unit)
            sampled[f"s{name}"] |= {"proposal": 0.01 * unit, "ref": 0.001 * unit}
        params = {name: f"lambda s{name}: s{name} / {unit}" for name, unit in self.units.items()}
        if self.sheared:
            params["b"] = f"lambda sb, a: sb / {self.units['b']} + {SHEAR} * a"
        info = SURVEY.info(run_params=params, n_params=3)
        if self.constraint_under == "likelihood":
            info["likelihood"] |= terms
        priors = terms if self.constraint_under == "prior" else {}
        return self._with_params(info, sampled, priors)

    def _with_params(self, info, sampled, priors):
        if self.dropped and self.params_from == "the run" and self.constraint_under != "likelihood":
            sampled = {name: entry | {"drop": True} for name, entry in sampled.items()}
        if self.params_from == "a class":
            module = f"bringer_{abs(hash(self.powers))}_{self.constraint_under}"
            Path(f"{module}.py").write_text(BRINGER.format(params=sampled, priors=priors))
            info["likelihood"]["bringer"] = {"class": f"{module}.Bringer", "python_path": "."}
            return info
        if self.params_from == "a block":
            info["likelihood"]["one"] = {"params": sampled}
        else:
            info["params"] = sampled | info["params"]
        return info | {"prior": priors} if priors else info


def answers(way):
    """The figures of every command, in the units of a, m and n."""
    file = save(way.info() | {"sampler": {"mcmc": {"max_samples": 20, "seed": 1}}})
    units = {f"s{name}": unit for name, unit in way.units.items() if name != "b"}
    check = covlike_json("check", file, "--no-plot", "--splits", 4)
    own = check["likelihoods"]["toy"]
    calibrate = covlike_json("calibrate", file, "--no-plot")
    _, sampler = cobaya.run(calibrate["run_file"])
    assert len(sampler.products()["sample"]) == 20 and not calibrate["warnings"]
    truth = "--truth", "a=1", "b=1", "m=0", "n=0"
    mocks = covlike_json("mocks", file, "--no-plot", "--max-mocks", 12, *truth)
    evidence = covlike_json("evidence", file, "--live-points", 200)["runs"][0]
    sigma = own["forms"]["matching_prior"]["sigma"]
    fitted = {name: mocks["derived"][name] for name in "abm"}
    return {
        "exact": [check["verdict"], own["n_constrained"], mocks["verdict"], mocks["problems"]],
        "close": [
            *(check["parameters"][name]["best_fit"] / unit for name, unit in units.items()),
            *(sigma[name] / unit for name, unit in units.items()),
            *(calibrate["parameters"][name]["error_after"] / unit for name, unit in units.items()),
            own["fit"]["chi2"],
            own["fit"]["p_value"],
            calibrate["likelihoods"]["toy"]["chi2"],
        ],
        "sampled": [each[key] for each in fitted.values() for key in ("bias", "mean_error")],
        "log_z": evidence["log_z"],
    }


def assert_reweight_is_right(way):
    short_chain(way.info(), "chain", rows=20, max_tries="10000d")
    covlike_json("reweight", "chain", "--likelihood", "toy", "--to", "gaussian", "--skip", 0)
    rows = np.genfromtxt("chain.post.gaussian.1.txt", names=True)
    predictions = eval(MODEL)(X, *(rows[name][:, None] for name in "abmn"))
    assert rows["chi2__toy"] == pytest.approx(SURVEY.chi2(predictions), rel=1e-4)


@pytest.fixture(scope="module")
def plainly(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("plainly"))
        return answers(Way())


WAYS = st.builds(
    Way,
    constraint_under=st.sampled_from(["params", "prior", "likelihood"]),
    params_from=st.sampled_from(["the run", "a block", "a class"]),
    sheared=st.booleans(),
    dropped=st.booleans(),
    powers=st.tuples(*[st.integers(-10, 10)] * 4),
)


@pytest.mark.slow
@settings(max_examples=3, phases=[Phase.explicit, Phase.generate])
@example(way=Way("prior", "a class", sheared=True, powers=(10, -10, -10, 10)))
@example(way=Way("likelihood", "a block", powers=(-10, 10, 10, -10)))
@example(way=Way("params", "the run", sheared=True, dropped=True, powers=(-10, -10, 10, 3)))
@given(way=WAYS.filter(lambda way: way != Way()))
def test_every_command_gives_the_same_answer(plainly, tmp_path_factory, way):
    os.chdir(tmp_path_factory.mktemp("way"))
    found = answers(way)
    assert found["exact"] == plainly["exact"]
    assert found["close"] == pytest.approx(plainly["close"], rel=5e-3, abs=1e-5)
    assert found["sampled"] == pytest.approx(plainly["sampled"], abs=0.004)
    assert found["log_z"] == pytest.approx(plainly["log_z"], abs=0.2)
    assert_reweight_is_right(way)
