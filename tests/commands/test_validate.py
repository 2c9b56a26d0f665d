import json
from pathlib import Path

import numpy as np
import pytest
from emulated import DESIGN, EXAMPLE, QUICK, RANGES, simulate

from covlike_cobaya.commands.main import main
from covlike_cobaya.emulator import train


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_power_law_is_honest_and_as_good_as_its_noise(capsys):
    Path("t.yaml").write_text(f"path: {EXAMPLE}\noutput: power_law_emulator.npz\n")
    assert main(["validate", "t.yaml", "--json", "--plot", "v.png"]) == 0
    report = json.loads(capsys.readouterr().out)
    mean, variance = report["parts"]["mean"], report["parts"]["variance"]
    assert report["honest"] and len(mean["error_by_point"]) == 30
    assert mean["error"] == pytest.approx(np.sqrt(1 / 32), rel=0.1)
    assert variance["error"] == pytest.approx(np.sqrt(2 / 31), rel=0.1)
    assert Path("v.png").stat().st_size > 30_000


def test_it_never_says_honest_beside_a_warning(capsys):
    with pytest.warns(UserWarning, match="is worth 1. independent realisations"):
        train(RANGES, DESIGN, simulate(DESIGN, 10, False, shared=0.9), **QUICK).save("e.npz")
    assert main(["validate", "e.npz"]) == 0
    text = capsys.readouterr().out
    assert "χ² per band" in text and "WARNING" in text and "honest" not in text


def test_noise_that_was_not_declared_shows_as_too_small_an_error(capsys):
    sims = simulate(DESIGN, 10, correlated=False)
    moments = {"means": sims.mean(axis=1), "variances": sims.var(axis=1, ddof=1)}
    # As many modes as the design allows leave no residual to measure the noise by.
    moments = {key: np.tile(value[:6], 3) for key, value in moments.items()}
    names = dict(zip(["$a", "b_{"], RANGES.values(), strict=True))
    options = {**QUICK, "mean_modes": 5, "variance_modes": 0}
    train(names, DESIGN[:6], **moments, **options).save("e.npz")
    assert main(["validate", "e.npz", "--plot", "v.svg"]) == 0
    assert "The stated error is TOO SMALL for the mean" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["absent.npz"], "does not exist"),
        (["mine.png"], "is damaged, or is not an emulator file"),
        (["absent.npz", "--plot", "mine.png"], "mine.png already exists"),
        (["absent.npz", "--plot", "plot.txt"], "must end in one of"),
    ],
)
def test_refusals(words, message, capsys):
    Path("mine.png").write_text("mine")
    assert main(["validate", *words]) == 2
    assert message in capsys.readouterr().err and Path("mine.png").read_text() == "mine"
