"""`covlike plan`."""

from pathlib import Path

import pytest
from command_line import covlike, covlike_json, refusal

SIZES = ["plan", "--n-data", "50", "--n-params", "3"]


@pytest.mark.slow
def test_two_flags_give_a_table_and_a_plot():
    row = next(line for line in covlike(*SIZES).out.splitlines() if "within 10%" in line)
    assert row.split()[2] == "273"  # 271/224 is just under 1.1²
    assert Path("plan.png").read_bytes().startswith(b"\x89PNG")


def test_json_costs_a_given_number():
    report = covlike_json(*SIZES, "--percent", "10", "--n-sims", "100", "52", "--no-plot")
    assert [(row["percent"], row["n_sims"]) for row in report["needed"]] == [(10, 273)]
    hundred, few = report["given"]
    assert hundred["inflation_percent"] == pytest.approx(100 * ((98 / 51) ** 0.5 - 1))
    assert few["coverage"]["hartlap"] is None
    assert few["coverage"]["exact_coverage"] == pytest.approx(0.6827, abs=1e-4)
    assert report["plot"] is None
    assert not list(Path().iterdir())


def test_force_replaces_the_plot_even_with_nothing_to_lose():
    Path("plan.png").write_text("mine")
    covlike("plan", "--n-data", "1", "--n-params", "1", "--n-sims", "2", "--force")
    assert [file.read_bytes()[:4] for file in Path().iterdir()] == [b"\x89PNG"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--n-params", "51"], "more than the 50 data points"),
        (["--n-data", "many"], "--n-data must be a whole number"),
        (["--n-sims", "50"], "fewer than 51 simulations"),
        (["--percent", "0"], "--percent must be a positive number"),
        (["--percent", "1e-30"], "Ask for less"),
    ],
)
def test_refusals(flags, words):
    assert words in refusal(*SIZES, *flags)
