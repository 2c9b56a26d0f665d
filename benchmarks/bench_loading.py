"""Start-up: reading text, thousands of mock files, and a large table of simulations.

It writes about 0.9 GB to a temporary folder.
"""

import timing  # isort: skip

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from cobaya.model import get_model
from real_data import DATA, present
from scipy.linalg import cholesky

from covlike_cobaya.inputs import load_measurement, read_matrix

RNG = np.random.default_rng(0)


def clean_text(folder: Path) -> None:
    for what, shape, separator in [
        ("a 1000 x 1000 matrix", (1000, 1000), " "),
        ("a CSV table of 2000 x 200", (2000, 200), ","),
        ("one column of 500,000", (500_000, 1), " "),
        ("one mock of 78 x 4", (78, 4), "\t"),
    ]:
        file = folder / "table.txt"
        np.savetxt(file, RNG.standard_normal(shape), "%.8e", separator, header="a comment")
        ours, theirs = timing.best_times(
            partial(read_matrix, file, "table"),
            partial(np.loadtxt, file, delimiter="," if separator == "," else None),
            rounds=9,
        )
        timing.report(f"{what}, over numpy.loadtxt", ours / theirs)


def mock_files() -> None:
    if not present("boss_pk"):
        return
    load = partial(
        load_measurement,
        path=DATA / "boss_pk",
        data={"file": "boss/pk_boss_ngc_z1_fkp.txt", "columns": [1, 2], "x": 0},
        simulations={"file": "patchy/pk_patchy*_ngc_z1_fkp.txt", "columns": [1, 2]},
    )
    timing.report("2048 BOSS mock files, seconds", timing.best_times(load, rounds=3)[0])


def write_simulations(folder: Path, n_sims: int, n_data: int) -> Path:
    file = folder / f"sims_{n_sims}_{n_data}.npy"
    table = np.lib.format.open_memmap(file, "w+", float, (n_sims, n_data))
    for start in range(0, n_sims, 1000):
        table[start : start + 1000] = 100 + RNG.standard_normal((1000, n_data))
    table.flush()
    return file


def start(file: Path, n_data: int) -> None:
    """Build a whole Cobaya model, with every check of the input."""
    likelihood = {
        "class": "covlike_cobaya.TDistribution",
        "data": [100.0] * n_data,
        "simulations": str(file),
        "model": lambda a: np.full(n_data, a),
    }
    params = {"a": {"prior": [99, 101]}}
    get_model({"likelihood": {"large": likelihood}, "params": params, "debug": 40}).close()


def large_table(folder: Path, n_sims: int = 20_000, n_data: int = 5000) -> None:
    file = write_simulations(folder, n_sims, n_data)
    in_memory = np.load(file)
    ours, theirs = timing.best_times(
        partial(start, file, n_data),
        lambda: cholesky(np.cov(in_memory, rowvar=False), lower=True, check_finite=False),
        rounds=2,
    )
    print(f"n_data = {n_data}, n_sims = {n_sims}: start-up takes {ours:.1f} s")
    timing.report("  over numpy.cov and a Cholesky factorisation", ours / theirs)
    tracemalloc.start()  # sees every NumPy allocation, and not the mapped file
    start(file, n_data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    timing.report("  peak memory over the covariance's size", peak / (8 * n_data**2))
    file.unlink()


def scaling(folder: Path) -> None:
    for n_sims, n_data in (10_000, 500), (100_000, 20):
        files = [write_simulations(folder, count, n_data) for count in (n_sims, 10 * n_sims)]
        few, many = timing.best_times(*(partial(start, file, n_data) for file in files), rounds=3)
        what = f"{10 * n_sims:,} simulations over {n_sims:,}, at n_data = {n_data}"
        timing.report(what, many / few)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        clean_text(Path(scratch))
        mock_files()
        large_table(Path(scratch))
        scaling(Path(scratch))
