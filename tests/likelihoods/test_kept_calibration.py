"""A chain goes on with the very covariance that it began with, even if the method has changed."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cobaya import LoggedError, load_samples, run
from runs import model_of, save
from support import WITH_MPI, needs_mpi, run_tool
from toys.wave import DATA, JACOBIAN, WEIGHTED, draw, wave_in_files

from covlike_cobaya import core, stats

KEPT = Path("chains/fit.calibration.toy.npz")


def chain_run(kind="Calibrated", n_sims=28, **options):
    info = wave_in_files(n_sims).info(kind, **options)
    for name, value in ("a", 1), ("b", 0.5):
        info["params"][name] |= {"ref": value, "proposal": 0.03}
    sampler = {"max_samples": 30, "seed": 1, "measure_speeds": False}
    return {**info, "sampler": {"mcmc": sampler}, "output": "chains/fit"}


def longer(info):
    return {**info, "sampler": {"mcmc": {**info["sampler"]["mcmc"], "max_samples": 60}}}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def change_the_method(monkeypatch):
    """Call it to stand in for a later release, whose matrix is twice as large."""
    old = stats.calibrate

    def new(*args, **kwargs):
        result = old(*args, **kwargs)
        return replace(result, covariance=2 * result.covariance)

    return lambda: monkeypatch.setattr(stats, "calibrate", new)


def chi2_of(sample, matrix):
    residuals = DATA - np.column_stack([sample["a"], sample["b"]]) @ JACOBIAN.T
    return (residuals @ np.linalg.inv(matrix) * residuals).sum(axis=1)


def test_it_resumes_with_its_own_matrix_and_a_new_chain_gets_a_new_one(change_the_method):
    info = chain_run()
    run(info)
    matrix, stored = np.load(KEPT)["covariance"], KEPT.read_bytes()
    change_the_method()
    run(longer(info), resume=True)
    (sample,) = load_samples("chains/fit")
    assert len(sample) == 60
    np.testing.assert_allclose(sample["chi2"], chi2_of(sample, matrix), rtol=1e-5)
    assert KEPT.read_bytes() == stored
    run(info, force=True)
    assert np.load(KEPT)["covariance"] == pytest.approx(2 * matrix)


def test_weights_resume_too(change_the_method):
    info = chain_run(**WEIGHTED, form="calibrated")
    run(info)
    change_the_method()
    likelihood = run(longer(info), resume=True)[1].model.likelihood["toy"].likelihood
    assert np.array_equal(likelihood.density.matrix(), np.load(KEPT)["covariance"])


def test_a_moved_chain_resumes(change_the_method):
    info = chain_run()
    run(info)
    shutil.move("chains", "elsewhere")
    change_the_method()
    run({**longer(info), "output": "elsewhere/fit"}, resume=True)
    assert len(load_samples("elsewhere/fit")[0]) == 60


def test_post_and_minimize_use_it_under_any_name(change_the_method):
    info = chain_run()
    run(info)
    matrix, stored = np.load(KEPT)["covariance"], KEPT.read_bytes()
    change_the_method()
    prior = {"suffix": "p", "add": {"prior": {"more": "lambda a: -a**2"}}}
    run({"output": "chains/fit", "post": prior})
    swap = {"remove": {"likelihood": {"toy": None}}, "suffix": "s"}
    swap["add"] = {"likelihood": {"other": info["likelihood"]["toy"]}}
    for chain in "chains/fit", "chains/fit.post.p":
        (sample,) = run({"output": chain, "post": swap})[1].products()["sample"]
        np.testing.assert_allclose(sample["chi2__other"], chi2_of(sample, matrix), rtol=1e-5)
        assert Path(f"{chain}.post.s.calibration.other.npz").exists()
    minimizer = run(info, minimize=True, force=True)[1]
    assert np.array_equal(minimizer.model.likelihood["toy"].likelihood.density.matrix(), matrix)
    assert KEPT.read_bytes() == stored


def test_post_with_other_cuts_gets_another_matrix():
    info = chain_run()
    run(info)
    cut = {**info["likelihood"]["toy"], "select": {"indices": ["0:29"]}}
    post = {"suffix": "s", "remove": {"likelihood": {"toy": None}}}
    run({"output": "chains/fit", "post": {**post, "add": {"likelihood": {"toy": cut}}}})
    assert np.load("chains/fit.post.s.calibration.toy.npz")["covariance"].shape == (29, 29)


def test_without_its_file_it_resumes_only_if_the_matrix_comes_out_the_same(
    change_the_method, caplog
):
    info = chain_run()
    run(info)
    KEPT.unlink()
    run(longer(info), resume=True)
    assert f"{KEPT}, is missing" in caplog.text
    KEPT.unlink()
    change_the_method()
    with pytest.raises(LoggedError, match="Resuming would mix two posteriors"):
        run(longer(info), resume=True)
    assert not KEPT.exists()


def test_changed_mocks_or_a_damaged_file_stop_it_and_nothing_is_replaced():
    info = chain_run()
    run(info)
    stored = KEPT.read_bytes()
    np.savetxt("sims.txt", draw(28, 9))
    with pytest.raises(LoggedError, match="its files have changed"):
        run(longer(info), resume=True)
    assert KEPT.read_bytes() == stored
    KEPT.write_bytes(stored[:999])
    with pytest.raises(LoggedError, match=r"is damaged.*kept with the chain"):
        run(longer(info), resume=True)


def test_the_kept_file_serves_any_other_run_of_these_mocks():
    info = chain_run()
    run(info)
    info["likelihood"]["toy"] |= {"calibration": str(KEPT), "model": "lambda a, b, x: a + b * x"}
    part = model_of(info).likelihood["toy"].likelihood.covariance
    assert np.array_equal(part.result.covariance, core.load_calibration(KEPT).result.covariance)
    info["likelihood"]["toy"]["n_sims"] = 27
    with pytest.raises(LoggedError, match="the simulations, or their scale, have changed"):
        model_of(info)


BY_RANK = """
import numpy as np
from dataclasses import replace
from cobaya import mpi, run
from covlike_cobaya import stats

old = stats.calibrate
def by_rank(*args, **kwargs):
    result = old(*args, **kwargs)
    return replace(result, covariance=(1 + mpi.rank()) * result.covariance)
stats.calibrate = by_rank

for step, name in enumerate(["run.yaml", "longer.yaml"]):
    like = run(name, resume=bool(step))[1].model.likelihood["toy"].likelihood
    np.save(f"matrix_{step}_{mpi.rank()}.npy", like.density.matrix())
"""


@pytest.mark.slow
@needs_mpi
def test_mpi_processes_share_one_matrix_and_one_refusal():
    """Here each process would make another matrix, as processors of two kinds might."""
    info = chain_run()
    save(info)
    save(longer(info), "longer.yaml")
    Path("by_rank.py").write_text(BY_RANK)
    with_mpi = {"env": WITH_MPI, "timeout": 200}
    run_tool("mpirun", "-n", 2, "python", "by_rank.py", **with_mpi)
    matrices = [np.load(file) for file in Path().glob("matrix_*.npy")]
    assert len(matrices) == 4
    assert all(np.array_equal(matrix, np.load(KEPT)["covariance"]) for matrix in matrices)
    save(chain_run(n_sims=10))
    done = run_tool("mpirun", "-n", 2, "cobaya-run", "run.yaml", "-f", status=None, **with_mpi)
    assert done.returncode
    assert "at least 20 simulations" in done.stdout
