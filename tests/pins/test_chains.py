"""The chains that earlier code wrote still resume, and have the same values and record."""

from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.yaml import yaml_load, yaml_load_file
from packaging.version import Version
from pins.compare import assert_kept
from pins.folders import FOLDERS, enter_a_copy, stored

from covlike_cobaya import TDistribution

CHAINS = [
    f"{folder}/{file.stem}"
    for folder in FOLDERS
    for file in sorted(stored(folder).glob("*.checkpoint"))
]
#: Corrected holds no data, and release 0.1 kept no record of a class given as `external`.
GUARDED = [c for c in CHAINS if not c.endswith("/corrected") and c != "release_0_1/external"]
KEEP_A_CALIBRATION = [
    "after_0_2/calibrated",
    "after_0_2/calibrated_groups",
    "after_0_2/weights_calibrated",
]
#: Some of those with a fingerprint of the simulations.
FINGERPRINTED = ["release_0_2/hartlap", "release_0_2/external", "after_0_2/calibrated"]

needs_as_new_a_cobaya = pytest.mark.skipif(
    Version(cobaya.__version__) < Version("3.6.2"),
    reason="Cobaya does not take up the chain of a later Cobaya",
)


@pytest.fixture
def name(chain, tmp_path, monkeypatch):
    """The chain's prefix, in a copy of its folder that is now the working directory."""
    folder, prefix = chain.split("/")
    enter_a_copy(folder, tmp_path, monkeypatch)
    return prefix


def run_file(name):
    text = Path(f"{name}.input.yaml").read_text()
    info = yaml_load(text.replace("!!python/name:", "unread #"))
    if name == "external":
        info["likelihood"]["line"]["external"] = TDistribution
    return info


def resume(name):
    info = run_file(name)
    info["sampler"]["mcmc"]["max_samples"] = 50
    return cobaya.run(info, resume=True)[1].model


def record_of(name):
    return yaml_load_file(f"{name}.updated.yaml")["likelihood"]["line"]["version"]


def post(name, suffix, block):
    """The table and the record of the chain after a step that replaces its likelihood."""
    step = {"remove": {"likelihood": "line"}, "add": {"likelihood": {"line": block}}}
    info, _ = cobaya.run({"output": name, "post": {"suffix": suffix, **step}})
    return np.loadtxt(f"{name}.post.{suffix}.1.txt"), info["likelihood"]["line"]["version"]


@needs_as_new_a_cobaya
@pytest.mark.parametrize("chain", CHAINS)
def test_a_chain_resumes(name):
    old = np.loadtxt(f"{name}.1.txt")
    resume(name)
    new = np.loadtxt(f"{name}.1.txt")
    assert (len(old), len(new)) == (40, 50)
    np.testing.assert_array_equal(new[:39], old[:39])


def assert_same_values(model, name):
    names = model.parameterization
    for row in np.genfromtxt(f"{name}.1.txt", names=True)[:40:8]:
        result = model.logposterior([row[p] for p in names.sampled_params()])
        found = dict(zip(names.derived_params(), result.derived, strict=True))
        found["minuslogpost"] = -result.logpost
        for column in found.keys() - {"v_1", "v_2"}:  # draws, seeded by digits that a chain lacks
            assert found[column] == pytest.approx(row[column], abs=2e-5, rel=1e-6)


@pytest.mark.parametrize("chain", [chain for chain in CHAINS if chain not in KEEP_A_CALIBRATION])
def test_a_chain_has_the_same_values_and_record(chain, name):
    model = cobaya.get_model(run_file(name))
    assert_same_values(model, name)
    if name != "external":  # whose record is in a file of its own
        assert_kept(record_of(name), model.likelihood["line"].get_version(), chain)


@needs_as_new_a_cobaya
@pytest.mark.parametrize("chain", KEEP_A_CALIBRATION)
def test_a_resumed_chain_has_the_values_of_the_calibration_that_it_kept(chain, name):
    file, record = Path(f"{name}.calibration.line.npz"), record_of(name)
    written = file.stat().st_mtime_ns
    model = resume(name)
    assert file.stat().st_mtime_ns == written
    assert_same_values(model, name)
    assert_kept(record, model.likelihood["line"].get_version(), chain)


@needs_as_new_a_cobaya
@pytest.mark.parametrize("chain", ["release_0_2/external"])
def test_a_class_given_as_an_object_keeps_its_record(chain, name):
    old = yaml_load_file("external.covlike.yaml")
    resume(name)
    assert_kept(old, yaml_load_file("external.covlike.yaml"), chain)


@needs_as_new_a_cobaya
@pytest.mark.parametrize("chain", GUARDED)
def test_a_chain_does_not_resume_on_other_data(name):
    for file in [*Path().glob("data.txt"), *Path().glob("observed.txt")]:
        np.savetxt(file, np.loadtxt(file) * [1, 1.01], header="k P")
    with pytest.raises(LoggedError, match="changed since this chain began"):
        resume(name)


@needs_as_new_a_cobaya
@pytest.mark.parametrize("chain", FINGERPRINTED)
def test_a_chain_does_not_resume_on_reordered_bins(name):
    """Neither the sizes nor the determinant change, so only the fingerprint can tell."""
    np.savetxt("simulations.txt", np.loadtxt("simulations.txt")[:, [1, 0, *range(2, 12)]])
    with pytest.raises(LoggedError, match="changed since this chain began"):
        resume(name)


@needs_as_new_a_cobaya
@pytest.mark.parametrize("chain", ["release_0_1/hartlap", "release_0_2/hartlap"])
def test_a_post_chain_is_made_again_and_taken_further(chain, name):
    for output, suffix in [(name, "again"), (f"{name}.post.t", "same")]:
        block = {"class": "covlike_cobaya.Reweighted", "form": "t_distribution"}
        table, record = post(output, suffix, block)
        np.testing.assert_allclose(table, np.loadtxt(f"{name}.post.t.1.txt"), rtol=1e-5)
        assert_kept(record_of(f"{name}.post.t"), record, f"{chain}.post.t")


@needs_as_new_a_cobaya
@pytest.mark.parametrize("chain", ["after_0_2/calibrated"])
def test_a_post_chain_with_a_kept_calibration_is_made_again(chain, name):
    templates = {"vectors": "templates.txt", "sigma": [0.2, 0.5]}
    table, record = post(
        name, "again", run_file(name)["likelihood"]["line"] | {"templates": templates}
    )
    np.testing.assert_allclose(table, np.loadtxt(f"{name}.post.t.1.txt"), rtol=1e-5)
    assert_kept(record_of(f"{name}.post.t"), record, f"{chain}.post.t")
