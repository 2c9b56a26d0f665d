"""Mocks on disk."""

import numpy as np
import pytest
from inputs.simulations.mocks import SIMS, write

from covlike_cobaya.inputs import load_measurement


@pytest.fixture
def mocks(tmp_path):
    """Writes a data file and twelve mocks, and returns a function that loads them."""
    write(tmp_path / "data.txt", np.ones(8))
    for i, row in enumerate(SIMS):
        write(tmp_path / f"mock{i}.txt", row)

    def load_mocks(x=0, keys=(), **options):
        return load_measurement(
            data={"file": "data.txt", "columns": [1, 2], "x": x},
            simulations={"file": "mock*.txt", "columns": ["P0", "P2"], **dict(keys)},
            path=tmp_path,
            **options,
        )

    return load_mocks


@pytest.fixture(params=["rows", "columns", "files", "npz keys", "HDF5 groups", "stack"])
def store(request, tmp_path):
    """A function that saves realisations in one of these ways, and returns their source."""

    def save(sims):
        if request.param in ("rows", "columns"):
            np.savetxt(tmp_path / "s.txt", sims if request.param == "rows" else sims.T)
            return {"file": tmp_path / "s.txt"}
        if request.param == "npz keys":
            np.savez(tmp_path / "s.npz", k=[1], **{f"m{i}": row for i, row in enumerate(sims)})
            return {"file": tmp_path / "s.npz", "key": "m*"}
        if request.param == "HDF5 groups":
            with pytest.importorskip("h5py").File(tmp_path / "s.h5", "w") as file:
                for i, row in enumerate(sims):
                    file[f"m{i}/power"], file[f"m{i}/k"] = row, np.arange(6.0)
            return {"file": tmp_path / "s.h5", "key": "m*/power", "x": "m*/k"}
        pieces = sims if request.param == "files" else np.split(sims, [6, 9])
        for i, piece in enumerate(pieces):
            np.save(tmp_path / f"s{i}.npy", piece)
        return {"file" if request.param == "files" else "stack": str(tmp_path / "s*.npy")}

    return save
