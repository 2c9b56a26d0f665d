"""The ways to give a design and its simulations, and those that are refused."""

import numpy as np
import pytest
from emulated import (
    DESIGN,
    POINT,
)
from emulator.training.quick import CHOLESKY, EXACT, MOMENTS, SIMS, assert_same, changed, quick

from covlike_cobaya import InputError

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.slow
def test_every_way_to_give_the_same_runs(tmp_path):
    np.savetxt(tmp_path / "design.txt", DESIGN, header="a b")
    np.savez(tmp_path / "all.npz", other=[1], sims=SIMS)
    for i, table in enumerate(SIMS):
        np.savetxt(tmp_path / f"point_{i}.txt", table)
        np.save(tmp_path / f"turned_{i}.npy", table.T)
    expected = quick()
    for source in (
        {"file": "all.npz", "key": "sims"},
        "point_*.txt",
        [f"point_{i}.txt" for i in range(16)],
        {"file": "turned_*.npy", "realizations": "columns"},
        SIMS.tolist(),
    ):
        assert_same(quick("design.txt", source, path=tmp_path), expected)
    assert_same(quick(simulations=np.hstack([SIMS, SIMS + 9]), n_sims=10), expected)
    moments = {"means": SIMS.mean(axis=1), "variances": SIMS.var(axis=1, ddof=1)}
    full = {"method": "full", "variance_modes": 1}
    plain, pooled = quick(simulations=None, **moments, n_sims=10, **full), quick(**full)
    first, second = plain.predict(**POINT), pooled.predict(**POINT)
    np.testing.assert_allclose(first.mean, second.mean, rtol=0.03)
    scale = pooled.record["pooling"]["scale"]  # which only realisations can measure
    np.testing.assert_allclose(first.covariance * scale, second.covariance, rtol=0.03)


def test_bands_that_are_cut_may_hold_anything():
    sims = np.dstack([SIMS, np.full((16, 10), np.nan), np.zeros((16, 10))])
    emulator = quick(simulations=sims, select={"indices": ["0:6"]})
    assert (emulator.n_uncut, emulator.bands.tolist()) == (8, list(range(6)))
    assert_same(emulator, quick())


@pytest.mark.parametrize("shape", [(6,), (1, 6), (6, 1)])
def test_each_points_moments_may_have_a_file_of_their_own(tmp_path, shape):
    variances = MOMENTS["covariances"].diagonal(axis1=1, axis2=2)
    for i in range(len(DESIGN)):
        np.save(tmp_path / f"mean_{i}.npy", MOMENTS["means"][i].reshape(shape))
        np.save(tmp_path / f"variance_{i}.npy", variances[i].reshape(shape))
    files = {"means": "mean_*.npy", "variances": "variance_*.npy", "path": tmp_path}
    assert_same(quick(simulations=None, **files), quick(**EXACT))


@pytest.mark.parametrize("header", ["b a", "B A"])
def test_a_header_in_another_order_is_refused(tmp_path, header):
    np.savetxt(tmp_path / "design.txt", DESIGN, header=header)
    with pytest.raises(InputError, match=r"(?i)the columns b, a, but parameters lists a, b"):
        quick(tmp_path / "design.txt")


REFUSALS = [
    ({"design": changed(DESIGN, (3, 1), 1.5)}, r"at point 3 .* b = 1.5 is outside .*\[-1, 1\]"),
    ({"design": changed(DESIGN, 5, DESIGN[2])}, "repeated point: 2 and 5"),
    ({"design": changed(DESIGN, (slice(None), 0), 1.5)}, "never varies a"),
    ({"design": DESIGN[:, :1]}, "design has 1 columns, but parameters names 2"),
    ({"design": DESIGN[:3], "simulations": SIMS[:3]}, "at least 4"),
    ({"design": DESIGN[:15]}, "simulations holds 16 points, but the design has 15"),
    ({"simulations": SIMS[0]}, r"shape \(10, 6\)"),
    ({"simulations": [*SIMS[:15], SIMS[15, :, :5]]}, "6 bands at point 0 but 5 at point 15"),
    ({"simulations": changed(SIMS, (2, 3, 4), np.nan)}, "nan at point 2, realisation 3, band 4"),
    ({"simulations": changed(SIMS, (2, 3), SIMS[2, 0])}, "only 9 of the 10 realisations"),
    ({"n_sims": 11}, "n_sims is 11, but point 0 has only 10"),
    ({"n_sims": [5, 5]}, "n_sims lists 2 numbers"),
    ({"select": {"x_max": 1}}, "select has the unknown key 'x_max'"),
    ({"select": 0}, "select must be a mapping"),
    (MOMENTS, "give either simulations, or means"),
    ({**EXACT, "covariances": None}, "give either simulations, or means"),
    ({**EXACT, "means": MOMENTS["means"].T}, r"means has the shape \(6, 16\)"),
    ({**EXACT, "covariances": changed(MOMENTS["covariances"], (1, 0, 2), 1)}, "not symmetric"),
    ({**EXACT, "covariances": None, "variances": SIMS[:, 0], **CHOLESKY}, "only variances"),
]


@pytest.mark.parametrize(("options", "message"), REFUSALS, ids=[m[:30] for _, m in REFUSALS])
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        quick(**options)
