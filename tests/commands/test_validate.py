"""`covlike validate`."""

from pathlib import Path

import numpy as np
import pytest
from command_line import covlike, covlike_json, refusal
from emulated import DESIGN, EXAMPLE, QUICK, RANGES, simulate

from covlike_cobaya.emulator import train


@pytest.mark.slow
def test_the_power_law_is_honest_and_as_good_as_its_noise():
    Path("t.yaml").write_text(f"path: {EXAMPLE}\noutput: power_law_emulator.npz\n")
    report = covlike_json("validate", "t.yaml", "--plot", "v.png")
    mean, variance = report["parts"]["mean"], report["parts"]["variance"]
    assert report["honest"] and len(mean["error_by_point"]) == 30
    assert mean["error"] == pytest.approx(np.sqrt(1 / 32), rel=0.1)
    assert variance["error"] == pytest.approx(np.sqrt(2 / 31), rel=0.1)
    assert Path("v.png").stat().st_size > 30_000


def test_it_never_says_honest_beside_a_warning():
    with pytest.warns(UserWarning, match="is worth 1. independent realisations"):
        train(RANGES, DESIGN, simulate(DESIGN, 10, False, shared=0.9), **QUICK).save("e.npz")
    text = covlike("validate", "e.npz").text
    assert "χ² per band" in text and "WARNING" in text and "honest" not in text


@pytest.mark.slow
def test_noise_that_was_not_declared_shows_as_too_small_an_error():
    sims = simulate(DESIGN, 10, correlated=False)
    moments = {"means": sims.mean(axis=1), "variances": sims.var(axis=1, ddof=1)}
    # As many modes as the design allows leave no residual to measure the noise by.
    moments = {key: np.tile(value[:6], 3) for key, value in moments.items()}
    names = dict(zip(["$a", "b_{"], RANGES.values(), strict=True))
    options = {**QUICK, "mean_modes": 5, "variance_modes": 0}
    train(names, DESIGN[:6], **moments, **options).save("e.npz")
    text = covlike("validate", "e.npz", "--plot", "v.svg").text
    assert "The stated error is TOO SMALL for the mean" in text


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["absent.npz"], "does not exist"),
        (["mine.png"], "is damaged, or is not an emulator file"),
        (["absent.npz", "--plot", "mine.png"], "mine.png already exists"),
        (["absent.npz", "--plot", "plot.txt"], "must end in one of"),
    ],
)
def test_refusals(words, message):
    Path("mine.png").write_text("mine")
    assert message in refusal("validate", *words)
    assert Path("mine.png").read_text() == "mine"
