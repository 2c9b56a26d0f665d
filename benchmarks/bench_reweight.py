"""`covlike reweight` on a million rows, against pandas reading and writing the same file."""

from timing import best_times, report  # isort: skip

import io
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from covlike_cobaya.commands.main import main as covlike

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


def main():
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
    report("reweight over pandas' read and write", ours / theirs, at_most=3)


if __name__ == "__main__":
    main()
