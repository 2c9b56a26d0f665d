"""`covlike reweight`: its speed on a million rows, and its accuracy on a BOSS chain."""

from timing import best_times, report  # isort: skip

import io
import logging
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from calibration_cases import boss_power
from cobaya import run
from cobaya.yaml import yaml_load_file
from real_data import DATA, ROOT, present

from covlike_cobaya.commands.main import main as covlike
from covlike_cobaya.diagnostics.reweighting import read_chain, reweight

N_ROWS, NAMES = 1_000_000, list("abcdef")


def write_chain(prefix):
    rng = np.random.default_rng(0)
    points = rng.standard_normal((N_ROWS, len(NAMES)))
    chi2, prior = 40 + (points**2).sum(1), np.full(N_ROWS, len(NAMES) * np.log(20))
    columns = {"weight": rng.integers(1, 6, N_ROWS), "minuslogpost": prior + chi2 / 2}
    columns |= dict(zip(NAMES, points.T, strict=True))
    columns |= {"minuslogprior": prior, "minuslogprior__0": prior, "chi2": chi2, "chi2__like": chi2}
    table = np.column_stack(list(columns.values()))
    np.savetxt(f"{prefix}.1.txt", table, "%15.8g", header=" ".join(columns))
    params = {name: {"prior": {"min": -10, "max": 10}} for name in NAMES}
    info = {"likelihood": {"like": {"external": True}}, "params": params}
    Path(f"{prefix}.updated.yaml").write_text(yaml.safe_dump(info))


def speed():
    with tempfile.TemporaryDirectory() as folder:
        prefix = f"{folder}/run"
        write_chain(prefix)
        flags = "--from hartlap --to matching_prior --n-sims 1000 --n-data 50 --n-params 6 --force"

        def with_pandas():
            frame = pd.read_csv(f"{prefix}.1.txt", sep=r"\s+", header=None, comment="#")
            frame.to_csv(f"{folder}/copy.txt", sep=" ", header=False, index=False)

        def with_covlike():
            with redirect_stdout(io.StringIO()):
                assert covlike(["reweight", prefix, *flags.split()]) == 0

        theirs, ours = best_times(with_pandas, with_covlike, rounds=2)
    print(f"{N_ROWS} rows of {len(NAMES) + 6} columns: pandas {theirs:.1f} s, covlike {ours:.1f} s")
    report("reweight over pandas' read and write", ours / theirs)


def boss_chain(folder, class_name, n_sims):
    """The example of a linear fit, under another class and with fewer mocks."""
    info = yaml_load_file(str(ROOT / "yaml_examples/boss/linear_fit.yaml"))
    block, poles = info["likelihood"]["boss"], boss_power()[1][:, :2].mean(axis=0)
    del block["python_path"]
    block |= {"class": f"covlike_cobaya.{class_name}", "n_sims": n_sims}
    block["path"] = str(DATA / "boss_pk")
    block["model"] = lambda a0, a2, c: np.concatenate([a0 * poles[0] + c, a2 * poles[1]])
    info["sampler"]["mcmc"] |= {"max_samples": 20_000, "Rminus1_stop": 0}
    prefix = f"{folder}/{class_name}_{n_sims}"
    return prefix, run(info, output=prefix, debug=logging.ERROR)[1].samples(skip_samples=0.3)


def accuracy():
    """Hartlap reweighted to MatchingPrior, beside a direct run of the same length."""
    with tempfile.TemporaryDirectory() as folder:
        for n_sims in 1000, 100:
            result = reweight(
                read_chain(boss_chain(folder, "Hartlap", n_sims)[0]), "matching_prior"
            )
            direct = boss_chain(folder, "MatchingPrior", n_sims)[1]
            mean, sigma = direct.mean(), direct.cov().diagonal() ** 0.5
            found = [result.parameters[name] for name in direct.sampled_params]
            print(f"BOSS, {n_sims} mocks; flagged as too wide: {result.too_wide}")
            report("  tail index", result.tail_index)
            print("  effective sample size:", result.effective_sample_size)
            print("  shifts in sigma:", np.round(([p.new_mean for p in found] - mean) / sigma, 3))
            print("  widths over direct:", np.round([p.new_std for p in found] / sigma, 3))


if __name__ == "__main__":
    speed()
    if present("boss_pk"):
        accuracy()
