"""The numbers that `covlike reweight` gives."""

import sys

import getdist
import numpy as np
import pytest
import yaml
from cobaya import load_samples, run
from scipy import stats
from stored_chains import (
    FLAGS,
    FLAT,
    line_block,
    read_columns,
    refusal,
    reweight,
    run_short,
    write_drawn,
)
from support import CLASSES, expected_log_like, factor_or_exponent, skip_unless_cobaya_has

import covlike_cobaya
from covlike_cobaya.commands.main import main
from covlike_cobaya.diagnostics.reweighting import read_chain


def expected_column(columns, form, chi2_min=8, n_data=10):
    chi2 = chi2_min + columns["a"] ** 2 + columns["b"] ** 2
    return pytest.approx(-2 * expected_log_like(form, chi2, 200, n_data, 2), rel=1e-6, abs=1e-6)


def in_getdist(prefix, **settings):
    return getdist.loadMCSamples(prefix, no_cache=True, settings=settings)


@pytest.mark.parametrize("temperature", [1, 2.5])
def test_columns_of_several_files_with_another_likelihood(tmp_path, capsys, temperature):
    prefix = write_drawn(tmp_path / "run", [300, 200], temperature)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = reweight(capsys, prefix, *FLAGS)
    assert result["temperature"] == pytest.approx(temperature)
    assert all(path.read_bytes() == content for path, content in before.items())
    scales = []
    for number in (1, 2):
        old, new = (read_columns(f"{p}.{number}.txt") for p in (prefix, result["output"]))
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

    collections = load_samples(result["output"])
    assert [(len(c), c.temperature) for c in collections] == [(300, 1), (200, 1)]
    samples = in_getdist(result["output"], ignore_rows=0.3)
    assert samples.properties.float("temperature", 1) == 1
    assert samples.paramNames.parWithName("a").label == r"\theta_{\rm x}"
    assert samples["chi2"] - samples["chi2__mine"] == pytest.approx(3)
    printed = result["parameters"]["a"]
    assert (printed["new_mean"], printed["new_std"]) == pytest.approx(
        (samples.mean("a"), samples.std("a"))
    )
    assert printed["old_std"] == pytest.approx(1, abs=0.1)  # cooled
    weights = samples.weights
    assert result["effective_sample_size"]["new"] == pytest.approx(
        weights.sum() ** 2 / (weights**2).sum()
    )


def test_the_new_width_is_that_of_the_t_posterior(tmp_path, capsys):
    result = reweight(capsys, write_drawn(tmp_path / "run", [20000]), *FLAGS)
    m = factor_or_exponent("matching_prior", 200, 10, 2)
    a = result["parameters"]["a"]
    assert a["new_std"] / a["old_std"] == pytest.approx(np.sqrt((199 + 8) / (m - 4)), rel=0.005)
    assert result["warnings"] == []


def test_from_any_form_to_any_other_and_never_twice(tmp_path, capsys):
    prefix = first = write_drawn(tmp_path / "run")
    flags = FLAGS[:2] + FLAGS[4:]
    for step, form in enumerate([*CLASSES, "exact_coverage", "hartlap", "gaussian"]):
        prefix = reweight(capsys, prefix, *flags, "--to", form, "--suffix", step)["output"]
        columns, flags = read_columns(f"{prefix}.1.txt"), FLAGS[:2]
        assert columns["chi2__mine"] == expected_column(columns, form)
    assert columns["weight"] == pytest.approx(read_columns(f"{first}.1.txt")["weight"])


def test_too_wide_is_said_plainly_and_only_when_it_is(tmp_path, capsys):
    prefix = write_drawn(tmp_path / "run", [5000])
    assert main(["reweight", prefix, *FLAGS, "--n-sims", "20"]) == 0
    text = capsys.readouterr().out
    assert "WARNING: the new posterior is too wide" in text and "Effective sample size" in text
    # The same draws read as Hartlap's become far narrower under a plain Gaussian.
    narrower = reweight(
        capsys, prefix, *FLAGS, "--n-sims", 13, "--from", "hartlap", "--to", "gaussian"
    )
    assert not narrower["too_wide"]
    # A hot chain reaches far enough.
    hot = write_drawn(tmp_path / "hot", [5000], temperature=5)
    assert reweight(capsys, hot, *FLAGS, "--n-sims", 20)["warnings"] == []


def test_a_far_start_cannot_swamp_the_chain(tmp_path, capsys):
    prefix = write_drawn(tmp_path / "run", [3000], start=[49, 30, 15, 8])
    result = reweight(capsys, prefix, *FLAGS)
    assert 2990 <= result["rows_written"] <= 2996
    assert result["parameters"]["a"]["new_std"] == pytest.approx(1.05, abs=0.06)
    assert in_getdist(result["output"]).std("a") == pytest.approx(1.05, abs=0.06)
    everything = reweight(capsys, prefix, *FLAGS, "--skip", 0, "--force")
    assert everything["rows_written"] == 3000 and everything["too_wide"]
    assert np.isfinite(read_columns(f"{result['output']}.1.txt")["weight"]).all()


@pytest.mark.parametrize(("skip", "left"), [(0.25, 225 + 75), (40, 260 + 60)])
def test_skip(tmp_path, capsys, skip, left):
    result = reweight(capsys, write_drawn(tmp_path / "run", [300, 100]), *FLAGS, "--skip", skip)
    assert len(load_samples(result["output"], combined=True)) == left == result["rows_used"]


def test_a_constant_in_logp(tmp_path, capsys):
    prefix = write_drawn(tmp_path / "up", offset=20)
    assert "negative chi-squared" in refusal(capsys, prefix, *FLAGS)
    columns = read_columns(reweight(capsys, prefix, *FLAGS, "--logp-offset", 20)["files"][0])
    assert columns["chi2__mine"] == expected_column(columns, "matching_prior")
    (warning,) = reweight(capsys, write_drawn(tmp_path / "down", offset=-20), *FLAGS)["warnings"]
    assert "--logp-offset" in warning


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"normalized": True}, "(it sets normalized). Give --logp-offset"),
        ({"class": "soliket.LensingLikelihood"}, "Give --logp-offset"),
        ({"class": "soliket.LensingLikelihood", "ncovsims": 200}, "made with hartlap"),
        ({"class": "act_dr6_lenslike.ACTDR6LensLike"}, "made with hartlap"),
        ({"class": "planck_2020_lollipop.lowlE"}, "already Sellentin & Heavens's t"),
        ({"marginalised_over_covariance": True}, "already Sellentin & Heavens's t"),
        ({"class": "candl.interface.CandlCobayaLikelihood", "add_logdet": True}, "--logp-offset"),
        ({"class": "candl.interface.Like", "clear_internal_priors": False}, "it adds priors"),
        ({"class": "sn.pantheon"}, "not a chi-squared"),
        ({"class": "bao.generic", "grid_file": "a.txt"}, "not a chi-squared"),
        ({"class": "covlike_cobaya.HyperparameterMatrix"}, "not a function of one"),
        ({"class": "covlike_cobaya.EmulatedCovariance"}, "not a function of one"),
        ({"class": "covlike_cobaya.Calibrated"}, "not a function of one"),
        ({"class": "covlike_cobaya.Gaussian", "model": {"emulator": "a.npz"}}, "emulator_error"),
        ({"class": "my.Subclass", "chi2_param": None, "datasets": {}}, "HyperparameterMatrix"),
        ({"class": "covlike_cobaya.Gaussian", "normalized": True}, "Give --logp-offset"),
    ],
)
def test_what_the_chains_options_give_away(tmp_path, capsys, options, message):
    assert message in refusal(capsys, write_drawn(tmp_path / "run", **options), *FLAGS)


def test_a_correction_deep_in_the_options_gets_a_warning(tmp_path, capsys):
    prefix = write_drawn(tmp_path / "run", settings={"sets": [{"hartlap": {"n": 200}}]})
    (warning,) = reweight(capsys, prefix, *FLAGS)["warnings"]
    assert "see settings.sets.hartlap." in warning and "as --from" in warning
    assert not reweight(capsys, prefix, *FLAGS, "--from", "hartlap", "--force")["warnings"]


def test_names_with_spaces_and_commas(tmp_path, capsys):
    block = line_block(type="lss", chi2_param="plain")
    info = {
        "likelihood": {"my survey": block, "my survey 2,3": "lambda a: -1", "my": "lambda a: -2"}
    }
    info["params"] = {"a": FLAT, "b": FLAT}
    info["prior"] = {"no effect": "lambda a: 0"}
    run(info | {"sampler": {"mcmc": {"max_samples": 9, "seed": 1}}}, output=str(tmp_path / "a b"))
    flags = ["--likelihood", "my survey", "--n-params", 2, "--to"]
    first = reweight(capsys, tmp_path / "a b", *flags, "t_distribution")["output"]
    chain = read_chain(reweight(capsys, first, *flags, "matching_prior")["output"])
    columns = dict(zip(chain.columns, chain.tables["1"].T, strict=True))
    for name in ("chi2__my survey", "chi2__lss"):
        assert columns[name] == expected_column(columns, "matching_prior")
    assert columns["chi2"] == pytest.approx(columns["chi2__my survey"] + 6)


def test_a_record_left_over_from_another_class_is_not_believed(tmp_path, capsys):
    record = {"covlike_cobaya": "0.1.0", "form": "hartlap", "n_sims": 200, "n_data": 10}
    record["logp_offset"] = 0.0
    for name, options in [("a", {}), ("b", {"class": "covlike_cobaya.Gaussian"})]:
        prefix = write_drawn(tmp_path / name, version=record, **options)
        assert reweight(capsys, prefix, *FLAGS)["from"]["form"] == "gaussian"


GAUSSIAN = {"mean": [0, 0], "cov": [[1, 0], [0, 1]]}


@pytest.mark.parametrize(
    ("block", "flags", "chi2_min"),
    [
        (line_block("Hartlap", n_params=2, chi2_param="plain", type="lss"), [], 8),
        (line_block("Percival2014", n_params="auto"), [], 8),
        (line_block("TDistribution"), ["--n-params", 2], 8),
        (line_block("Gaussian", n_sims=None), ["--n-params", 2, "--n-sims", 200], 8),
        ({"class": "gaussian", **GAUSSIAN}, ["--n-params", 2, "--n-sims", 200], 0),
        (
            {"class": "covlike_cobaya.Corrected", "wraps": "gaussian", **GAUSSIAN}
            | {"form": "exact_coverage", "n_sims": 200, "n_params": "auto"},
            [],
            0,
        ),
        ({"external": lambda a, b: -0.5 * (8 + a**2 + b**2)}, FLAGS[4:], 8),
        (
            line_block(n_params=2) | {"class": covlike_cobaya.Hartlap},
            ["--from", "hartlap", "--n-data", 10],
            8,
        ),
    ],
)
def test_chains_that_cobaya_ran(tmp_path, capsys, block, flags, chi2_min):
    if "mean" in block:
        skip_unless_cobaya_has("gaussian")
    prefix = run_short(tmp_path / "run", block, {"c": {"derived": lambda a: 2 * a}})
    output = reweight(capsys, prefix, "--to", "matching_prior", *flags)["output"]
    chain = load_samples(output, combined=True).data
    samples = in_getdist(output)
    for columns in (samples, {name: chain[name].to_numpy() for name in chain}):
        assert columns["chi2__mine"] == expected_column(
            columns, "matching_prior", chi2_min, chi2_min + 2
        )
        assert columns["c"] == pytest.approx(2 * columns["a"], abs=1e-6)


def test_a_normalised_chain_stays_normalised(tmp_path, capsys):
    prefix = run_short(tmp_path / "run", line_block(normalized=True), temperature=2)
    columns = read_columns(reweight(capsys, prefix, "--to", "t_distribution")["files"][0])
    points = np.c_[columns["a"], columns["b"], np.ones((40, 8))]
    density = stats.multivariate_t(shape=np.eye(10) * 199 / 190, df=190)
    assert -0.5 * columns["chi2__mine"] == pytest.approx(density.logpdf(points), rel=1e-6)


def test_flags_against_the_record(tmp_path, capsys):
    prefix = run_short(tmp_path / "run", line_block("MatchingPrior", n_params=5), rows=20)
    for flag in [["--from", "hartlap"], ["--n-sims", 100], ["--n-data", 9], ["--logp-offset", 1]]:
        assert "but the chain was made with" in refusal(capsys, prefix, "--to", "hartlap", *flag)
    agreeing = ["--from", "matching_prior", "--n-sims", "2e2", "--n-params", 2]
    result = reweight(capsys, prefix, "--to", "matching_prior", *agreeing)
    columns = read_columns(result["files"][0])
    assert columns["chi2__mine"] == expected_column(columns, "matching_prior")


class WithPenalty(covlike_cobaya.Hartlap):
    def logp(self, _derived=None, **params):
        return super().logp(_derived, **params) - 1


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (line_block(templates={"vectors": [[0] * 9 + [1]], "sigma": 1}), "it uses templates"),
        (line_block(templates={"model": "lambda a: [[0] * 8 + [a, 1]]"}), "it uses templates"),
        (line_block(known_covariance=np.eye(10).tolist()), "it uses known_covariance"),
        (line_block(chi2_param="plain") | {"class": "penalty.WithPenalty"}, "add terms"),
    ],
)
def test_a_logp_that_is_no_function_of_one_chi2(tmp_path, capsys, monkeypatch, block, message):
    for name in ("penalty", __name__):
        monkeypatch.setitem(sys.modules, name, type(sys)(name))
        sys.modules[name].WithPenalty = WithPenalty
    prefix = run_short(tmp_path / "run", block, rows=10)
    assert message in refusal(capsys, prefix, "--to", "t_distribution")


def test_a_parameter_derived_from_the_column_gets_a_warning(tmp_path, capsys):
    derived = {"half": {"derived": "lambda chi2__mine: chi2__mine / 2"}}
    prefix = run_short(tmp_path / "run", line_block(), derived, rows=20)
    assert "half was derived" in reweight(capsys, prefix, "--to", "t_distribution")["warnings"][-1]


def boss_run(real_data, prefix, class_name, n_sims, rows):
    folder = real_data / "boss_pk"
    files = sorted((folder / "patchy").iterdir())[::16]
    mean = np.mean([np.loadtxt(file)[:, 1:3] for file in files], axis=0)
    block = {
        "class": f"covlike_cobaya.{class_name}",
        "path": str(folder),
        "data": {"file": "boss/pk_boss_ngc_z1_fkp.txt", "columns": [1, 2], "x": 0},
        "simulations": {"file": "patchy/pk_patchy*_ngc_z1_fkp.txt", "columns": [1, 2]},
        "select": {"x_max": 0.2},
        "model": lambda a0, a2, c: np.concatenate([a0 * mean[:, 0] + c, a2 * mean[:, 1]]),
        "n_sims": n_sims,
        "n_params": 3,
    }
    starts = {"a0": (1, 0.015), "a2": (1, 0.05), "c": (170, 130)}
    params = {
        name: {"prior": [ref - 50 * width, ref + 50 * width], "ref": ref, "proposal": width}
        for name, (ref, width) in starts.items()
    }
    mcmc = {"max_samples": rows, "Rminus1_stop": 0, "seed": 1, "measure_speeds": False}
    mcmc |= {"learn_every": "300d", "output_every": 10**6}
    run({"likelihood": {"boss": block}, "params": params, "sampler": {"mcmc": mcmc}}, output=prefix)
    return prefix


def test_boss_agrees_with_a_direct_run(real_data, tmp_path, capsys):
    prefix = boss_run(real_data, str(tmp_path / "hartlap"), "Hartlap", 1000, 15000)
    result = reweight(capsys, prefix, "--likelihood", "boss", "--to", "matching_prior")
    assert result["warnings"] == []
    direct = boss_run(real_data, str(tmp_path / "direct"), "MatchingPrior", 1000, 15000)
    ours, theirs = (in_getdist(p, ignore_rows=0.1) for p in (result["output"], direct))
    for name in ("a0", "a2", "c"):
        shift = (ours.mean(name) - theirs.mean(name)) / theirs.std(name)
        ratio = ours.std(name) / theirs.std(name)
        assert abs(shift) < 0.1 and abs(ratio - 1) < 0.05


def test_boss_with_few_simulations_is_too_wide(real_data, tmp_path, capsys):
    prefix = boss_run(real_data, str(tmp_path / "hartlap"), "Hartlap", 100, 2000)
    result = reweight(capsys, prefix, "--to", "matching_prior")
    assert "too wide" in result["warnings"][0]
    stated = yaml.safe_load((tmp_path / "hartlap.post.matching_prior.updated.yaml").read_text())
    assert stated["likelihood"]["boss"]["form"] == "matching_prior"
