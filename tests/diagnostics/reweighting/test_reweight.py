"""The numbers that `reweight` gives, and the chains that it refuses."""

import re
import sys

import getdist
import numpy as np
import pytest
import yaml
from cobaya import load_samples
from runs import Run, short_chain
from scipy import stats
from support import (
    CLASSES,
    expected_log_like,
    factor_or_exponent,
    read_columns,
    skip_unless_cobaya_has,
)
from toys.bowl import BOWL, SIZES, write_chain

import covlike_cobaya
from covlike_cobaya import InputError
from covlike_cobaya.diagnostics.reweighting import read_chain, reweight


def expected_column(columns, form, chi2_min=8, n_data=10):
    chi2 = chi2_min + columns["a"] ** 2 + columns["b"] ** 2
    return pytest.approx(-2 * expected_log_like(form, chi2, 200, n_data, 2), rel=1e-6, abs=1e-6)


def reweight_drawn(prefix, form="matching_prior", **changes):
    """Reweight a chain from `write_chain`."""
    return reweight(read_chain(prefix), form, **{**SIZES, **changes})


def in_getdist(prefix, **settings):
    return getdist.loadMCSamples(prefix, no_cache=True, settings=settings)


@pytest.mark.parametrize("temperature", [1, 2.5])
def test_columns_of_several_files_with_another_likelihood(tmp_path, temperature):
    prefix = write_chain(tmp_path / "run", [300, 200], temperature)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result, output = reweight_drawn(prefix), f"{prefix}.post.matching_prior"
    result.write()
    assert result.temperature == pytest.approx(temperature)
    assert all(path.read_bytes() == content for path, content in before.items())
    scales = []
    for number in (1, 2):
        old, new = (read_columns(f"{p}.{number}.txt") for p in (prefix, output))
        assert list(new) == list(old)
        assert new["chi2__mine"] == expected_column(old, "matching_prior")
        assert new["chi2"] == pytest.approx(new["chi2__mine"] + 3)
        assert new["chi2__all"] == pytest.approx(new["chi2"])
        assert new["minuslogpost"] == pytest.approx(new["minuslogprior"] + new["chi2"] / 2)
        for name in ("a", "b", "chi2__cmb", "chi2__other", "minuslogprior"):
            assert (new[name] == old[name]).all()
        ratio = np.exp(old["minuslogpost"] - new["minuslogpost"])
        scales += list(new["weight"] / old["weight"] / ratio)
    assert np.array(scales) / scales[0] == pytest.approx(1, rel=1e-5)

    collections = load_samples(output)
    assert [(len(c), c.temperature) for c in collections] == [(300, 1), (200, 1)]
    samples = in_getdist(output, ignore_rows=0.3)
    assert samples.properties.float("temperature", 1) == 1
    assert samples.paramNames.parWithName("a").label == r"\theta_{\rm x}"
    assert samples["chi2"] - samples["chi2__mine"] == pytest.approx(3)
    a = result.parameters["a"]
    assert (a.new_mean, a.new_std) == pytest.approx((samples.mean("a"), samples.std("a")))
    assert a.old_std == pytest.approx(1, abs=0.1)  # cooled
    weights = samples.weights
    assert result.effective_sample_size["new"] == pytest.approx(
        weights.sum() ** 2 / (weights**2).sum()
    )


def test_the_new_width_is_that_of_the_t_posterior():
    result = reweight_drawn(write_chain("run", [20000]))
    m = factor_or_exponent("matching_prior", 200, 10, 2)
    a = result.parameters["a"]
    assert a.new_std / a.old_std == pytest.approx(np.sqrt((199 + 8) / (m - 4)), rel=0.005)
    assert result.warnings == []


def test_from_any_form_to_any_other_and_never_twice():
    prefix, sizes = write_chain("run"), SIZES
    for step, form in enumerate([*CLASSES, "exact_coverage", "hartlap", "gaussian"]):
        columns = read_columns(reweight(read_chain(prefix), form, **sizes).write(str(step))[0])
        assert columns["chi2__mine"] == expected_column(columns, form)
        # The new chain records its own sizes.
        prefix, sizes = f"{prefix}.post.{step}", {"likelihood": "mine"}
    assert columns["weight"] == pytest.approx(read_columns("run.1.txt")["weight"])


def test_too_wide_is_said_only_when_it_is():
    prefix = write_chain("run", [5000])
    assert reweight_drawn(prefix, n_sims=20).too_wide
    # The same draws read as Hartlap's become far narrower under a plain Gaussian.
    assert not reweight_drawn(prefix, "gaussian", n_sims=13, from_form="hartlap").too_wide
    # A hot chain reaches far enough.
    assert reweight_drawn(write_chain("hot", [5000], temperature=5), n_sims=20).warnings == []


def test_a_far_start_cannot_swamp_the_chain():
    prefix = write_chain("./run", [3000], start=[49, 30, 15, 8])
    result = reweight_drawn(prefix)
    assert 2990 <= len(result.tables["1"]) <= 2996
    assert result.parameters["a"].new_std == pytest.approx(1.05, abs=0.06)
    result.write("new")
    assert in_getdist(f"{prefix}.post.new").std("a") == pytest.approx(1.05, abs=0.06)
    everything = reweight_drawn(prefix, skip=0)
    assert len(everything.tables["1"]) == 3000 and everything.too_wide
    assert np.isfinite(read_columns(everything.write()[0])["weight"]).all()


@pytest.mark.parametrize(("skip", "left"), [(0.25, 225 + 75), (40, 260 + 60)])
def test_skip(skip, left):
    result = reweight_drawn(write_chain("run", [300, 100]), skip=skip)
    result.write("new")
    assert len(load_samples("run.post.new", combined=True)) == left == len(result.points)


def test_a_constant_in_logp():
    prefix = write_chain("up", offset=20)
    with pytest.raises(InputError, match="negative chi-squared"):
        reweight_drawn(prefix)
    columns = read_columns(reweight_drawn(prefix, logp_offset=20).write()[0])
    assert columns["chi2__mine"] == expected_column(columns, "matching_prior")
    (warning,) = reweight_drawn(write_chain("down", offset=-20)).warnings
    assert "logp_offset" in warning


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"normalized": True}, "(it sets normalized). Give logp_offset"),
        ({"class": "soliket.LensingLikelihood"}, "Give logp_offset"),
        ({"class": "soliket.LensingLikelihood", "ncovsims": 200}, "made with hartlap"),
        ({"class": "act_dr6_lenslike.ACTDR6LensLike"}, "made with hartlap"),
        ({"class": "planck_2020_lollipop.lowlE"}, "already Sellentin & Heavens's t"),
        ({"marginalised_over_covariance": True}, "already Sellentin & Heavens's t"),
        ({"class": "candl.interface.CandlCobayaLikelihood", "add_logdet": True}, "logp_offset"),
        ({"class": "candl.interface.Like", "clear_internal_priors": False}, "it adds priors"),
        ({"class": "sn.pantheon"}, "not a chi-squared"),
        ({"class": "bao.generic", "grid_file": "a.txt"}, "not a chi-squared"),
        ({"class": "covlike_cobaya.HyperparameterMatrix"}, "not a function of one"),
        ({"class": "covlike_cobaya.EmulatedCovariance"}, "not a function of one"),
        ({"class": "covlike_cobaya.Calibrated"}, "not a function of one"),
        ({"class": "covlike_cobaya.Gaussian", "model": {"emulator": "a.npz"}}, "emulator_error"),
        ({"class": "my.Subclass", "chi2_param": None, "datasets": {}}, "HyperparameterMatrix"),
        ({"class": "covlike_cobaya.Gaussian", "normalized": True}, "Give logp_offset"),
    ],
)
def test_what_the_chains_options_give_away(options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        reweight_drawn(write_chain("run", **options))


def test_a_correction_deep_in_the_options_gets_a_warning():
    prefix = write_chain("run", settings={"sets": [{"hartlap": {"n": 200}}]})
    (warning,) = reweight_drawn(prefix).warnings
    assert "see settings.sets.hartlap." in warning and "as from_form" in warning
    assert not reweight_drawn(prefix, from_form="hartlap").warnings


def test_names_with_spaces_and_commas():
    likelihoods = {
        "my survey": BOWL.block(type="lss", chi2_param="plain"),
        "my survey 2,3": "lambda a: -1",
        "my": "lambda a: -2",
    }
    info = {"likelihood": likelihoods, "params": BOWL.params, "prior": {"no effect": "lambda a: 0"}}
    prefix = short_chain(info, "a b", rows=9)
    for form in "t_distribution", "matching_prior":
        reweight(read_chain(prefix), form, likelihood="my survey", n_params=2).write()
        prefix += f".post.{form}"
    chain = read_chain(prefix)
    columns = dict(zip(chain.columns, chain.tables["1"].T, strict=True))
    for name in ("chi2__my survey", "chi2__lss"):
        assert columns[name] == expected_column(columns, "matching_prior")
    assert columns["chi2"] == pytest.approx(columns["chi2__my survey"] + 6)


def test_a_record_left_over_from_another_class_is_not_believed():
    record = {"covlike_cobaya": "0.1.0", "form": "hartlap", "n_sims": 200, "n_data": 10}
    record["logp_offset"] = 0.0
    for name, options in [("a", {}), ("b", {"class": "covlike_cobaya.Gaussian"})]:
        prefix = write_chain(name, version=record, **options)
        assert reweight_drawn(prefix).switch.old.name == "gaussian"


GAUSSIAN = {"mean": [0, 0], "cov": [[1, 0], [0, 1]]}


@pytest.mark.parametrize(
    ("block", "sizes", "chi2_min"),
    [
        (BOWL.block("Hartlap", n_params=2, chi2_param="plain", type="lss"), {}, 8),
        (BOWL.block("Percival2014", n_params="auto"), {}, 8),
        (BOWL.block("TDistribution"), {"n_params": 2}, 8),
        (BOWL.block("Gaussian", n_sims=None), {"n_params": 2, "n_sims": 200}, 8),
        ({"class": "gaussian", **GAUSSIAN}, {"n_params": 2, "n_sims": 200}, 0),
        (
            {"class": "covlike_cobaya.Corrected", "wraps": "gaussian", **GAUSSIAN}
            | {"form": "exact_coverage", "n_sims": 200, "n_params": "auto"},
            {},
            0,
        ),
        ({"external": lambda a, b: -0.5 * (8 + a**2 + b**2)}, SIZES, 8),
        (
            BOWL.block(n_params=2) | {"class": covlike_cobaya.Hartlap},
            {"from_form": "hartlap", "n_data": 10},
            8,
        ),
    ],
)
def test_chains_that_cobaya_ran(tmp_path, block, sizes, chi2_min):
    if "mean" in block:
        skip_unless_cobaya_has("gaussian")
    info = BOWL.info(run_params={"c": {"derived": lambda a: 2 * a}})
    prefix = short_chain(info | {"likelihood": {"mine": block}}, tmp_path / "run")
    reweight(read_chain(prefix), "matching_prior", **sizes).write("new")
    chain = load_samples(f"{prefix}.post.new", combined=True).data
    samples = in_getdist(f"{prefix}.post.new")
    for columns in (samples, {name: chain[name].to_numpy() for name in chain}):
        assert columns["chi2__mine"] == expected_column(
            columns, "matching_prior", chi2_min, chi2_min + 2
        )
        assert columns["c"] == pytest.approx(2 * columns["a"], abs=1e-6)


def test_a_normalised_chain_stays_normalised():
    chain = read_chain(short_chain(BOWL.info(normalized=True), "run", temperature=2))
    columns = read_columns(reweight(chain, "t_distribution").write()[0])
    points = np.c_[columns["a"], columns["b"], np.ones((40, 8))]
    density = stats.multivariate_t(shape=np.eye(10) * 199 / 190, df=190)
    assert -0.5 * columns["chi2__mine"] == pytest.approx(density.logpdf(points), rel=1e-6)


def test_sizes_against_the_record():
    chain = read_chain(short_chain(BOWL.info("MatchingPrior", n_params=5), "run", rows=20))
    for wrong in {"from_form": "hartlap"}, {"n_sims": 100}, {"n_data": 9}, {"logp_offset": 1}:
        with pytest.raises(InputError, match="but the chain was made with"):
            reweight(chain, "hartlap", **wrong)
    result = reweight(chain, "matching_prior", from_form="matching_prior", n_sims="2e2", n_params=2)
    columns = read_columns(result.write()[0])
    assert columns["chi2__mine"] == expected_column(columns, "matching_prior")


class WithPenalty(covlike_cobaya.Hartlap):
    def logp(self, _derived=None, **params):
        return super().logp(_derived, **params) - 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"templates": {"vectors": [[0] * 9 + [1]], "sigma": 1}}, "it uses templates"),
        ({"templates": {"model": "lambda a: [[0] * 8 + [a, 1]]"}}, "it uses templates"),
        ({"known_covariance": np.eye(10).tolist()}, "it uses known_covariance"),
        ({"chi2_param": "plain", "class": "penalty.WithPenalty"}, "add terms"),
    ],
)
def test_a_logp_that_is_no_function_of_one_chi2(monkeypatch, options, message):
    for name in ("penalty", __name__):
        monkeypatch.setitem(sys.modules, name, type(sys)(name))
        sys.modules[name].WithPenalty = WithPenalty
    chain = read_chain(short_chain(BOWL.info(**options), "run", rows=10))
    with pytest.raises(InputError, match=message):
        reweight(chain, "t_distribution")


def test_a_parameter_derived_from_the_column_gets_a_warning():
    info = BOWL.info(run_params={"half": {"derived": "lambda chi2__mine: chi2__mine / 2"}})
    chain = read_chain(short_chain(info, "run", rows=20))
    assert "half was derived" in reweight(chain, "t_distribution").warnings[-1]


def boss_chain(real_data, prefix, kind, n_sims, rows):
    folder = real_data / "boss_pk"
    files = sorted((folder / "patchy").iterdir())[::16]
    mean = np.mean([np.loadtxt(file)[:, 1:3] for file in files], axis=0)
    starts = {"a0": (1, 0.015), "a2": (1, 0.05), "c": (170, 130)}
    params = {
        name: {"prior": [ref - 50 * width, ref + 50 * width], "ref": ref, "proposal": width}
        for name, (ref, width) in starts.items()
    }
    boss = Run(
        "boss",
        kind,
        params,
        path=str(folder),
        data={"file": "boss/pk_boss_ngc_z1_fkp.txt", "columns": [1, 2], "x": 0},
        simulations={"file": "patchy/pk_patchy*_ngc_z1_fkp.txt", "columns": [1, 2]},
        select={"x_max": 0.2},
        model=lambda a0, a2, c: np.concatenate([a0 * mean[:, 0] + c, a2 * mean[:, 1]]),
        n_sims=n_sims,
        n_params=3,
    )
    mcmc = {"Rminus1_stop": 0, "learn_every": "300d", "output_every": 10**6}
    return short_chain(boss.info(), prefix, rows, **mcmc)


@pytest.mark.slow
def test_boss_agrees_with_a_direct_run(real_data, tmp_path):
    prefix = boss_chain(real_data, tmp_path / "hartlap", "Hartlap", 1000, 15000)
    result = reweight(read_chain(prefix), "matching_prior", likelihood="boss")
    result.write("new")
    assert result.warnings == []
    direct = boss_chain(real_data, tmp_path / "direct", "MatchingPrior", 1000, 15000)
    ours, theirs = (in_getdist(p, ignore_rows=0.1) for p in (f"{prefix}.post.new", direct))
    for name in ("a0", "a2", "c"):
        shift = (ours.mean(name) - theirs.mean(name)) / theirs.std(name)
        ratio = ours.std(name) / theirs.std(name)
        assert abs(shift) < 0.1 and abs(ratio - 1) < 0.05


@pytest.mark.slow
def test_boss_with_few_simulations_is_too_wide(real_data, tmp_path):
    prefix = boss_chain(real_data, tmp_path / "hartlap", "Hartlap", 100, 2000)
    result = reweight(read_chain(prefix), "matching_prior")
    assert result.too_wide
    result.write()
    stated = yaml.safe_load((tmp_path / "hartlap.post.matching_prior.updated.yaml").read_text())
    assert stated["likelihood"]["boss"]["form"] == "matching_prior"
