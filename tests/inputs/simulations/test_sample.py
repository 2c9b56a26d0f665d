"""The sample covariance, and the memory that the mocks take."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
from inputs.simulations.mocks import SIMS, load


def test_a_large_mean_costs_no_digits_and_a_constant_bin_has_no_variance():
    small = np.round(SIMS * 1024) / 1024
    assert np.allclose(load(small + 2.0**40).covariance, np.cov(small.T), rtol=1e-13, atol=0)
    assert not load(np.column_stack([SIMS, np.full(12, 0.1)]), 9).covariance[8].any()


@pytest.mark.slow
@pytest.mark.parametrize("transposed", [False, True])
def test_a_large_npy_file_is_read_in_chunks_and_not_held(tmp_path, transposed):
    sims = np.random.default_rng(3).standard_normal((12_000, 300))
    np.save(tmp_path / "sims.npy", np.ascontiguousarray(sims.T) if transposed else sims)
    tracemalloc.start()
    found = load(tmp_path / "sims.npy", 300, select={"indices": "10:"})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < sims.nbytes / 3
    assert np.allclose(found.covariance, np.cov(sims[:, 10:].T), rtol=0, atol=1e-13)
    assert np.array_equal(found.covariance, found.covariance.T)
    assert found.simulations.name(17).endswith(f"sims.npy, {'column' if transposed else 'row'} 17")


@pytest.mark.parametrize("kind", ["files", "text", "inline", "mapped"])
def test_a_measurement_pickles_and_copies_with_only_what_it_uses(mocks, tmp_path, kind):
    wide = np.random.default_rng(4).standard_normal((300, 2000))
    np.save(tmp_path / "wide.npy", wide)
    np.savetxt(tmp_path / "wide.txt", wide[:20])
    source = {"text": "wide.txt", "inline": wide, "mapped": "wide.npy"}.get(kind)
    cuts = {"select": {"indices": "2:5"}, "n_sims": 10}
    found = mocks(**cuts) if kind == "files" else load(source, 2000, path=tmp_path, **cuts)
    assert len(pickle.dumps(found)) < 6000
    assert kind == "mapped" or found.simulations.parts[0].table.shape == (10, 3)
    expected = SIMS if kind == "files" else wide
    for twin in pickle.loads(pickle.dumps(found)), copy.deepcopy(found):
        assert np.array_equal(twin.simulations.values(), expected[:10, 2:5])
        assert np.array_equal(twin.covariance, found.covariance)
        assert twin.simulations.name(7) == found.simulations.name(7)
