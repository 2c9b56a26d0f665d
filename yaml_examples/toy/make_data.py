"""Write this folder's synthetic data: the seeded tables of `covlike demo`, and three more."""

from pathlib import Path

import numpy as np

from covlike_cobaya.commands.demo.survey import synthetic_tables

if __name__ == "__main__":
    folder = Path(__file__).parent
    for name, text in synthetic_tables().items():
        (folder / name).write_text(text)
    k = np.loadtxt(folder / "data.txt")[:, 0]
    for name, note, table in [
        ("errors.txt", "\nforecast systematic", np.outer(0.1 / k, [0.05, 0.01])),
        ("templates.txt", " One template a row: a constant and a slope.", [np.ones_like(k), k]),
        ("rebinning.txt", " Each row averages four bins.", np.kron(np.eye(10), np.full(4, 0.25))),
    ]:
        np.savetxt(folder / name, table, fmt="%.6g", header=f"Synthetic.{note}")
