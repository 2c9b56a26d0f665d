"""Whole runs: the samplers, resuming, post and MPI."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import yaml
from cobaya import LoggedError, load_samples, run
from runs import save
from support import WITH_MPI, expected_log_like, factor_or_exponent, needs_mpi, run_tool
from toys.line import POINT, Line

from covlike_cobaya import MatchingPrior

LINE = Line.draw()


def exact_posterior():
    design = np.column_stack([LINE.x, np.ones(8)])
    weighted = np.linalg.solve(LINE.cov, design)
    inverse_fisher = np.linalg.inv(design.T @ weighted)
    best = inverse_fisher @ weighted.T @ LINE.data
    spare = factor_or_exponent("matching_prior", 30, 8, 2) - 4
    return best, np.sqrt(inverse_fisher.diagonal() * (29 + LINE.chi2(m=best[0], c=best[1])) / spare)


def assert_posterior(prefix):
    samples = load_samples(str(prefix), skip=0.1, combined=True)
    best, sigma = exact_posterior()
    np.testing.assert_allclose((samples.mean() - best) / sigma, 0, atol=0.15)
    np.testing.assert_allclose(np.sqrt(samples.cov().diagonal()), sigma, rtol=0.1)
    last = samples.data.iloc[-1]
    assert last["q"] == pytest.approx(LINE.chi2(m=last["m"], c=last["c"]), rel=1e-5)
    return samples


@pytest.fixture
def info(tmp_path):
    np.savetxt(tmp_path / "data.txt", LINE.data)
    np.savetxt(tmp_path / "sims.txt", LINE.sims)
    files = {"path": str(tmp_path), "data": "data.txt", "simulations": "sims.txt"}
    mcmc = {"seed": 1, "max_samples": 4000, "Rminus1_stop": 0, "learn_every": "200d"}
    info = LINE.info(**files, chi2_param="q", n_params="auto")
    return {**info, "sampler": {"mcmc": mcmc}, "output": str(tmp_path / "chain")}


def test_evaluate(info):
    _, sampler = run({**info, "sampler": {"evaluate": {"override": POINT}}})
    expected = expected_log_like("matching_prior", LINE.chi2(), 30, 8, 2)
    assert sampler.products()["sample"]["chi2__line"].iloc[0] == pytest.approx(-2 * expected)


def test_minimize(info):
    _, sampler = run({**info, "sampler": {"minimize": {"seed": 1}}})
    minimum, (best, sigma) = sampler.products()["minimum"], exact_posterior()
    np.testing.assert_allclose(([minimum["m"], minimum["c"]] - best) / sigma, 0, atol=0.02)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_posterior(info, tmp_path):
    info["sampler"]["mcmc"].update(max_samples=10**7, output_every=50, learn_every="50d")
    command = [Path(sys.executable).with_name("cobaya-run"), save(info, tmp_path / "run.yaml")]
    chain, checkpoint = tmp_path / "chain.1.txt", tmp_path / "chain.checkpoint"
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            deadline = time.monotonic() + 120
            while not (checkpoint.exists() and chain.exists() and chain.stat().st_size > 50_000):
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.02)
            # Not while Cobaya is writing one of its own files, which it does not do atomically.
            while True:
                process.send_signal(signal.SIGSTOP)
                os.waitpid(process.pid, os.WUNTRACED)
                files = [chain, checkpoint, tmp_path / "chain.covmat"]
                if all(file.read_text().endswith("\n") for file in files):
                    break
                process.send_signal(signal.SIGCONT)
                time.sleep(0.01)
        finally:
            process.kill()
    before = chain.read_text()
    info["sampler"]["mcmc"]["max_samples"] = before.count("\n") + 4000
    run_tool("cobaya-run", save(info, tmp_path / "run.yaml"), "--resume")
    assert chain.read_text().startswith(before)
    assert len(assert_posterior(tmp_path / "chain")) > 3000


def test_resuming_from_the_chains_own_yaml(info, tmp_path):
    info["sampler"]["mcmc"]["max_samples"] = 50
    run(info)
    stored = yaml.safe_load((tmp_path / "chain.updated.yaml").read_text())
    record = stored["likelihood"]["line"]["version"]
    assert [record[key] for key in ("form", "n_sims", "n_data", "n_params")] == [
        "matching_prior", 30, 8, 2,
    ]  # fmt: skip
    stored["sampler"]["mcmc"]["max_samples"] = 100
    _, sampler = run(stored, output=info["output"], resume=True)
    assert len(sampler.products()["sample"]) == 100


@pytest.mark.parametrize(
    ("file", "values", "message"),
    [
        ("sims.txt", LINE.sims[:25], "n_sims was 30 and is now 25"),
        ("sims.txt", LINE.sims * 1.01, "logdet was"),
        ("data.txt", LINE.data + 0.01, "data_checksum was"),
    ],
)
def test_resuming_on_changed_files_is_refused(info, tmp_path, file, values, message):
    info["sampler"]["mcmc"]["max_samples"] = 50
    run(info)
    np.savetxt(tmp_path / file, values)
    for _ in range(2):
        with pytest.raises(LoggedError, match=message):
            run(info, resume=True)
    assert len(run(info, force=True)[1].products()["sample"]) == 50


def test_a_class_passed_as_an_object_resumes(info):
    del info["likelihood"]["line"]["class"]
    info["likelihood"]["line"]["external"] = MatchingPrior
    for samples in (50, 100):
        info["sampler"]["mcmc"]["max_samples"] = samples
        assert len(run(info, resume=True)[1].products()["sample"]) == samples


@pytest.mark.parametrize("name", ["q", "renamed"])
def test_post_swaps_the_form(info, name, caplog):
    info["sampler"]["mcmc"]["max_samples"] = 50
    run(info)
    new = {
        **info["likelihood"]["line"],
        "class": "covlike_cobaya.ExactCoverage",
        "chi2_param": name,
    }
    post = {
        "suffix": "s",
        "remove": {"likelihood": {"line": None}},
        "add": {"likelihood": {"new": new}},
    }
    (sample,) = run({"output": info["output"], "post": post})[1].products()["sample"]
    assert ("old values" in caplog.text) == (name == "q")
    expected = expected_log_like("exact_coverage", sample[name], 30, 8, 2)
    np.testing.assert_allclose(sample["chi2__new"], -2 * expected, rtol=1e-6)
    assert sample["q"].iloc[-1] == pytest.approx(
        LINE.chi2(m=sample["m"].iloc[-1], c=sample["c"].iloc[-1])
    )


@pytest.mark.slow
@needs_mpi
def test_mpirun(info, tmp_path):
    info["sampler"]["mcmc"].update(max_samples=20_000, Rminus1_stop=0.002, learn_every="500d")
    command = ("mpirun", "-n", 2, "cobaya-run", save(info, tmp_path / "run.yaml"))
    done = run_tool(*command, env=WITH_MPI)
    assert done.stdout.count("Please cite") == 1
    assert len(load_samples(info["output"])) == 2
    assert_posterior(info["output"])
