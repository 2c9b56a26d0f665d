"""The post block, and the examples on switching."""

import getdist
import numpy as np
import pytest
import yaml
from cobaya import get_model, load_samples, run
from cobaya.log import LoggedError
from runs import short_chain
from support import ROOT, expected_log_like, read_columns, skip_unless_cobaya_has
from toys.bowl import BOWL, FLAT, write_chain

from covlike_cobaya.diagnostics.reweighting import read_chain, reweight

EXAMPLES = ROOT / "yaml_examples" / "switching"


def post(prefix, remove="mine", name="mine", **options):
    block = {"class": "covlike_cobaya.Reweighted", "form": "matching_prior", **options}
    step = {"suffix": "new", "add": {"likelihood": {name: block}}}
    return {"output": prefix, "post": step | ({"remove": {"likelihood": remove}} if remove else {})}


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    info = BOWL.info(n_params=2, normalized=True, type="lss", chi2_param="plain")
    return short_chain(info, tmp_path_factory.mktemp("post") / "run", temperature=2)


def test_it_does_what_reweight_does(chain):
    run(post(chain, type="lss"), force=True)
    ours = read_columns(f"{chain}.post.new.1.txt")
    theirs = read_columns(reweight(read_chain(chain), "matching_prior").write()[0])
    for columns in (ours, theirs):
        columns["weight"] /= columns["weight"].sum()
    assert ours == {name: pytest.approx(values, rel=1e-5) for name, values in theirs.items()}
    samples = getdist.loadMCSamples(f"{chain}.post.new", no_cache=True)
    assert all(samples[name] == pytest.approx(ours[name]) for name in ("b", "plain", "chi2"))

    # Either way's output states its form, for either way to go on from.
    run(post(f"{chain}.post.matching_prior", type="lss", form="hartlap"))
    back = reweight(read_chain(f"{chain}.post.new"), "hartlap").write()[0]
    for path in (back, f"{chain}.post.matching_prior.post.new.1.txt"):
        expected = read_columns(f"{chain}.1.txt")["chi2__mine"]
        assert read_columns(path)["chi2__mine"] == pytest.approx(expected, rel=1e-6)


def test_no_theory_or_likelihood_of_the_chain_is_needed(tmp_path):
    prefix = write_chain(tmp_path / "run", [40, 30])
    info = post(prefix, type="all", from_form="gaussian", n_sims=200, n_data=10, n_params=2)
    info["post"]["remove"]["theory"] = "not_installed.Theory"
    run(info)
    rows = load_samples(f"{prefix}.post.new", combined=True).data
    chi2 = (8 + rows["a"] ** 2 + rows["b"] ** 2).to_numpy()
    expected = -2 * expected_log_like("matching_prior", chi2, 200, 10, 2)
    assert rows["chi2__mine"].to_numpy() == pytest.approx(expected, rel=1e-6)
    assert rows["chi2__all"].to_numpy() == pytest.approx(expected + 3, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"remove": None}, "must also 'remove' it"),
        ({"remove": "mien"}, "must also 'remove' it"),
        ({"remove": "mien", "name": "mien"}, "no likelihood 'mien'. Did you mean 'mine'"),
        ({"name": "other"}, "the name of the one that it replaces"),
        ({"type": None}, r"add type: \['lss'\]"),
        ({"from_form": "gaussian"}, "from_form is gaussian, but the chain was made with hartlap"),
        ({"form": None}, "mine: form must be one of"),
    ],
)
def test_mistakes_in_the_block(chain, options, message):
    with pytest.raises(LoggedError, match=message):
        run(post(chain, **{"type": "lss", **options}), force=True)


def test_it_cannot_be_sampled_or_minimised(chain):
    likelihood = post(chain)["post"]["add"]["likelihood"]
    with pytest.raises(LoggedError, match="only under add in a post block"):
        get_model({"likelihood": likelihood, "params": {"a": FLAT}})
    with pytest.raises(LoggedError, match="only under add in a post block"):
        run(post(chain, type="lss") | {"sampler": {"minimize": None}}, force=True)


def shortened(info):
    if "post" not in info:
        info["sampler"] = {"mcmc": {"max_samples": 60, "seed": 1, "measure_speeds": False}}
    return info


def test_the_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "yaml_examples").symlink_to(EXAMPLES.parent)
    infos = {
        name: yaml.safe_load((EXAMPLES / f"{name}.yaml").read_text())
        for name in ("before", "after", "post")
    }
    for info in infos.values():
        run(shortened(info))
    moved = load_samples("chains/switching_before.post.matching_prior", combined=True).data
    direct = get_model(infos["after"])
    expected = [-2 * direct.loglike(point)[0] for point in moved[["slope", "intercept"]].to_numpy()]
    assert moved["chi2__survey"].to_numpy() == pytest.approx(expected, rel=1e-5)


def test_the_block_of_cobayas_gaussian_works_under_a_form_class():
    skip_unless_cobaya_has("gaussian")
    theirs = {"class": "gaussian", "mean": [1, 2], "cov": [[1, 0.3], [0.3, 2]]}
    theirs["input_params"] = ["slope", "intercept"]
    ours = theirs | {"class": "covlike_cobaya.TDistribution", "n_sims": 50}
    info = {"likelihood": {"a": theirs, "b": ours}, "params": {"slope": FLAT, "intercept": FLAT}}
    values = get_model(info).loglikes([2, 3])[0]
    chi2 = -2 * values[0] - np.log(np.linalg.det(2 * np.pi * np.array(theirs["cov"])))
    assert values[1] == pytest.approx(expected_log_like("t_distribution", chi2, 50, 2, 2))
