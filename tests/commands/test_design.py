"""`covlike design`."""

from pathlib import Path

import numpy as np
import pytest
from command_line import covlike, covlike_json, refusal

from covlike_cobaya.emulator import make_design
from covlike_cobaya.inputs import read_matrix

RANGES = {"A": [120, 280], "w": [-1.5, -0.5]}
WORDS = ["design", "--range", "A=120:280", "--range", "w=-1.5:-5e-1", "--n-points", "9"]


def test_the_printed_table_is_a_design_file_with_every_digit():
    lines = covlike(*WORDS, "--seed", "3").out.splitlines()
    assert lines[0] == "# A w" and not list(Path().iterdir())
    np.testing.assert_array_equal(np.loadtxt(lines), make_design(RANGES, 9, 3))


@pytest.mark.parametrize("name", ["runs/points.txt", "points.csv"])
def test_a_training_file_gives_the_ranges_the_seed_and_the_name(name):
    Path("train.yaml").write_text(f"parameters: {RANGES}\ndesign: {name}\nseed: 2\n")
    report = covlike_json("design", "train.yaml", "--n-points", "25")
    assert report["orthogonal_array"] and report["output"] == name
    np.testing.assert_array_equal(report["points"], make_design(RANGES, 25, 2))
    np.testing.assert_allclose(read_matrix(name, "design"), report["points"], rtol=1e-15)


def test_an_existing_design_is_kept_unless_forced():
    Path("d.txt").write_text("mine")
    assert "--force" in refusal(*WORDS, "--output", "d.txt")
    assert Path("d.txt").read_text() == "mine"
    covlike(*WORDS, "--output", "d.txt", "--force")
    assert np.loadtxt("d.txt").shape == (9, 2)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "give either a training file or --range"),
        (["--range", "A=1"], "must be NAME=LOW:HIGH"),
        (["--range", "A=2:1"], "low < high"),
        (["--range", "A=0:1", "--range", "A=0:2"], "gives A twice"),
        (["--range", "A=0:1", "--seed", "-1"], "seed must be a whole number"),
        (["--range", "A=0:1", "--output", "d.npy"], "should end in .txt"),
        (["absent.yaml"], "cannot read absent.yaml"),
    ],
)
def test_refusals(words, message):
    assert message in refusal("design", "--n-points", "9", *words)
