"""The emulator's file: the promise that it keeps opening, and what happens to a damaged one."""

import json
from pathlib import Path

import numpy as np
import pytest
from emulated import DESIGN, POINT, QUICK, RANGES, exact_emulator, simulate
from scipy import stats
from support import ROOT

from covlike_cobaya import Emulator, InputError
from covlike_cobaya.emulator import train, validate

DATA = Path(__file__).parent / "data"
FILE = DATA / "format_1_cholesky.npz"
OBSERVED = [15, 13, 17, 12]
with np.load(FILE) as stored:
    ARRAYS = dict(stored)


@pytest.mark.parametrize("name", ["cholesky", "diagonal"])
def test_a_file_of_format_1_still_opens_and_predicts_the_same(name):
    expected = json.loads((DATA / "format_1.json").read_text())[name]
    emulator = Emulator.load(DATA / f"format_1_{name}.npz")
    moments = emulator.predict(**POINT)
    for key in "mean", "covariance", "mean_error":
        np.testing.assert_allclose(getattr(moments, key), expected[key], rtol=1e-7, atol=1e-12)
    assert emulator.log_likelihood(OBSERVED, **POINT) == pytest.approx(expected["log_likelihood"])
    assert validate(emulator)["mean"].summary()["error"] < 0.5


@pytest.mark.parametrize("name", ["cholesky", "none"])
def test_a_file_of_format_2_still_opens_and_predicts_the_same(name):
    expected = json.loads((DATA / "format_2.json").read_text())[name]
    emulator = Emulator.load(DATA / f"format_2_{name}.npz")
    for key, value in vars(emulator.predict(**POINT)).items():
        assert value == (None if value is None else pytest.approx(np.array(expected[key]), 1e-7))
    assert [len(table) for table in emulator.runs.simulations] == emulator.runs.n_sims.tolist()
    if name == "cholesky":
        found = emulator.log_likelihood(OBSERVED, **POINT)
        assert found == pytest.approx(expected["log_likelihood"])


def weights_by_the_manual(part, draw):
    def get(name):
        return ARRAYS[f"{part}_{name}"]

    low, high = ARRAYS["ranges"].T
    points = (np.vstack([ARRAYS["design"], list(POINT.values())]) - low) / (high - low)
    for j, weights in enumerate(get("weights")):
        distance = 4 * (points[:, None] - points) ** 2 @ get("decay")[draw, j]
        joint = get("amplitude")[draw, j] * np.exp(-distance)
        joint += get("nugget")[draw, j] * np.eye(len(points))
        joint[:-1, :-1] += get("noise_correlation") * np.sqrt(np.outer(*[get("noise")[j]] * 2))
        slope = np.linalg.solve(joint[:-1, :-1], joint[:-1, -1])
        yield slope @ weights, joint[-1, -1] - slope @ joint[:-1, -1]


def test_the_manuals_account_of_the_file_gives_the_likelihood():
    lower, densities = ARRAYS["pooled_factor"], []
    for draw in range(4):
        values = {}
        for part in "variance", "correlation", "mean":
            m, v = np.array(list(weights_by_the_manual(part, draw))).T
            deviates = 0 if part == "mean" else ARRAYS[f"{part}_deviates"][draw]
            modes = ARRAYS[f"{part}_modes"]
            values[part] = ARRAYS[f"{part}_center"] + (m + np.sqrt(v) * deviates) @ modes
        t = np.eye(4)
        t[np.tril_indices(4, -1)] = -values["correlation"]
        white = np.linalg.inv(t.T @ np.diag(np.exp(-values["variance"])) @ t)
        white += modes.T @ np.diag(v) @ modes + ARRAYS["mean_truncation"] * np.eye(4)
        normal = stats.multivariate_normal(lower @ values["mean"], lower @ white @ lower.T)
        densities.append(normal.pdf(OBSERVED))
    found = Emulator.load(FILE).log_likelihood(OBSERVED, **POINT)
    assert found == pytest.approx(np.log(np.mean(densities)), abs=1e-8)


def test_the_manual_names_every_array():
    manual = (ROOT / "docs/reference/emulator.md").read_text(encoding="utf-8")
    with np.load(DATA / "format_2_none.npz") as newest:
        keys = [*ARRAYS, *newest]
    for key in keys:
        name = key.partition("_")[2]
        assert f"`{key}`" in manual or f"`P_{name}`" in manual, key


def test_saving_loses_nothing_and_replaces_nothing_unasked(tmp_path):
    emulator, file = exact_emulator(), tmp_path / "e.npz"
    emulator.save(file)
    before = file.read_bytes()
    with pytest.raises(InputError, match="already exists"):
        exact_emulator("diagonal").save(file)
    again = Emulator.load(file)
    assert again.log_likelihood(np.arange(12, 18), **POINT) == pytest.approx(
        emulator.log_likelihood(np.arange(12, 18), **POINT), abs=1e-7
    )
    again.save(file, force=True)
    assert file.read_bytes() == before and list(tmp_path.iterdir()) == [file]


def test_the_seed_alone_decides_the_file(tmp_path):
    sims, files = simulate(DESIGN, 8, correlated=False), []
    options = {**QUICK, "mean_modes": 0, "variance_modes": 1, "calibration": "mcmc"}
    for i, seed in enumerate([1, 1, 2]):
        np.random.seed(i)  # noqa: NPY002 (the global state must not matter)
        with pytest.warns(UserWarning, match="did not converge"):
            train(RANGES, DESIGN, sims, seed=seed, max_steps=30, **options).save(tmp_path / f"{i}")
        files.append(tmp_path / f"{i}")
    assert files[0].read_bytes() == files[1].read_bytes()
    assert not np.allclose(*(Emulator.load(file).rho("variance") for file in files[1:]))


def refusal(tmp_path, **changes):
    file = tmp_path / "changed.npz"
    np.savez(file, **{k: v for k, v in {**ARRAYS, **changes}.items() if v is not None})
    with pytest.raises(InputError) as caught:
        Emulator.load(file)
    assert str(file) in str(caught.value)
    return str(caught.value)


@pytest.mark.slow
def test_every_array_is_required_and_has_its_shape_checked(tmp_path):
    for key, array in ARRAYS.items():
        assert key in refusal(tmp_path, **{key: None})
        assert "shape" in refusal(tmp_path, **{key: np.stack([array, array])})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 3, "design": None}, "format 3, which is newer than this release reads"),
        (
            {"mean_center": ARRAYS["mean_center"][1:]},
            "mean_center has the wrong shape: (3,), not (4,)",
        ),
        ({"mean_center": ARRAYS["mean_center"] * np.nan}, "mean_center is not finite"),
        ({"mean_nugget": -ARRAYS["mean_nugget"]}, "mean_nugget is out of range"),
        ({"bands": ARRAYS["bands"][::-1]}, "bands must rise"),
        ({"ranges": ARRAYS["ranges"].astype(str)}, "ranges must hold floats"),
        ({"covariance_model": "dense"}, "covariance_model is 'dense'"),
        ({"pooled_factor": ARRAYS["pooled_factor"].T}, "not a Cholesky factor"),
        ({"record": "{}"}, "record lacks"),
    ],
)
def test_a_bad_array_is_named(tmp_path, changes, message):
    assert message in refusal(tmp_path, **changes)


def test_a_pickle_is_never_run(tmp_path):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    assert "pickles are never loaded" in refusal(tmp_path, design=np.array([Marker()]))
    assert not (tmp_path / "ran").exists()


def test_a_truncated_or_foreign_file(tmp_path):
    whole, file = FILE.read_bytes(), tmp_path / "e.npz"
    for content in b"", whole[:100], whole[: len(whole) // 2], whole[:-1], b"1 2 3\n":
        file.write_bytes(content)
        with pytest.raises(InputError, match="is damaged, or is not an emulator file"):
            Emulator.load(file)
    with pytest.raises(InputError, match="does not exist"):
        Emulator.load(tmp_path / "absent.npz")


@pytest.mark.slow
def test_a_flipped_bit_is_refused_or_changes_nothing(tmp_path):
    whole, file, rng = FILE.read_bytes(), tmp_path / "e.npz", np.random.default_rng(0)
    expected, refused = Emulator.load(FILE).log_likelihood(OBSERVED, **POINT), 0
    for place in rng.integers(len(whole), size=120):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << rng.integers(8)
        file.write_bytes(damaged)
        try:
            assert Emulator.load(file).log_likelihood(OBSERVED, **POINT) == expected
        except InputError as error:
            refused += "is damaged" in str(error)
    assert refused > 60  # the rest hit fields of the zip format that carry no data
