"""The option groups, and the warning for simulations that are not independent."""

import numpy as np
import pytest
from cobaya.log import LoggedError
from support import CLASSES
from toys.wave import TRUE_COVARIANCE, X, draw, draw_groups, wave

from covlike_cobaya import InputError, stats

PAIRS = draw_groups(60, 1)
OTHER_OPTIONS = {"HyperparameterMatrix": {"datasets": {"low": "0:12", "high": "12:30"}}}


def load(kind=None, simulations=PAIRS, **options):
    return wave().load(kind, simulations=simulations, **options)


@pytest.mark.parametrize("name", [*CLASSES.values(), "Calibrated", "HyperparameterMatrix"])
def test_every_class_warns_of_pairs_and_not_of_sound_simulations(name, caplog):
    options = {"kind": name, "n_params": 2, **OTHER_OPTIONS.get(name, {})}
    wave().model(simulations=draw(60, 1), **options)
    assert "independent" not in caplog.text
    wave().model(simulations=np.random.default_rng(0).permutation(PAIRS), **options)
    assert "the simulations are not independent" in caplog.text
    assert "groups: 2" in caplog.text


def test_only_the_right_groups_under_a_calibration_end_the_warning():
    assert load(groups=2).warnings == ()
    with pytest.warns(UserWarning, match="stand in different groups"):
        load(groups=(np.arange(60) % 30).tolist())
    other = {"kind": "Hartlap", "groups": 2}
    with pytest.warns(UserWarning, match="not independent.*Only a calibrated covariance"):
        load(**other)
    with pytest.warns(UserWarning, match="stand in 30 groups.*Only a calibrated covariance"):
        load(**other, simulations=draw(60, 1))


def test_pairs_are_found_behind_a_compression():
    with pytest.warns(UserWarning, match="not independent"):
        load(compression=np.array([X, np.sin(6 * X)]))


def test_a_size_and_labels_mean_the_same_and_count_rows_as_stored(tmp_path):
    labels = [f"box{row // 2}" for row in range(60)]
    (tmp_path / "labels.txt").write_text("# box\n" + "\n".join(labels))
    source, used = {"values": PAIRS, "exclude": [4]}, np.delete(np.arange(60), 4)
    expected = stats.calibrate(PAIRS[used], x=X, groups=used // 2).covariance
    for groups in 2, labels, labels[:4] + labels[5:], str(tmp_path / "labels.txt"):
        like = load(simulations=source, groups=groups)
        assert like.covariance.result.covariance == pytest.approx(expected)


@pytest.mark.parametrize("n_stored", [59, 60])
@pytest.mark.parametrize("one_file_each", [False, True])
def test_n_sims_takes_the_groups_of_the_first_simulations(n_stored, one_file_each, tmp_path):
    source, labels = PAIRS[:n_stored], (np.arange(n_stored) // 2).tolist()
    if one_file_each:
        for number, row in enumerate(source):
            np.savetxt(tmp_path / f"mock_{number:02}.txt", row)
        source = str(tmp_path / "mock_*.txt")
    expected = stats.calibrate(PAIRS[:50], x=X, groups=2).covariance
    for groups in 2, labels, labels[:50]:
        like = load(simulations=source, n_sims=50, groups=groups)
        assert like.covariance.result.covariance == pytest.approx(expected)
    with pytest.warns(UserWarning, match="the 50 simulations stand in 25 groups"):
        load("Hartlap", simulations=draw(60, 1), n_sims=50, groups=2)


def test_other_simulations_need_their_groups():
    like, rows = load(groups=2), draw_groups(50, 2)
    with pytest.raises(InputError, match="Give groups for the new ones"):
        like.replace(simulations=rows)
    found = like.replace(simulations=rows, groups=2).covariance.result.covariance
    assert found == pytest.approx(stats.calibrate(rows, x=X, groups=2).covariance)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": 7}, "60 simulations do not divide into groups of 7"),
        ({"groups": 0}, "whole number of at least 1"),
        ({"groups": True}, "whole number of at least 1"),
        ({"groups": 60}, "all 60 simulations into one group"),
        ({"groups": [1, 1, 2]}, "3 labels, but the source holds 60"),
        ({"groups": ["a", "A"] * 30}, "differ only in case"),
        ({"groups": "lost.txt"}, "lost.txt"),
        ({"groups": 2, "resampling": "jackknife"}, "no resampling"),
        (
            {"groups": 2, "simulations": None, "covariance": TRUE_COVARIANCE},
            "needs the option simulations",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(options, message):
    with pytest.raises(LoggedError, match=f"toy: .*{message}"):
        wave().model(**{"simulations": PAIRS, **options})
