"""The demo's synthetic data and run files."""

import json
from pathlib import Path

import numpy as np

from covlike_cobaya.stats import FORMS
from covlike_cobaya.stats.arrays import Floats

TRUTH = {"amplitude": 1.0, "slope": -1.0, "wiggle": 0.1}
N_DATA, N_SIMS = 40, 55
#: The standard deviation of each bin, as a fraction of its mean.
_RELATIVE_NOISE = 0.05
#: The name of the fit that knows the true covariance, as no real one does.
IDEAL = "true_covariance"
#: The classes of the fits that are not named after a form.
_OTHER_CLASSES = {"calibrated": "Calibrated", IDEAL: "Gaussian"}

_RUN_FILE = """\
# A fit to synthetic data, written by `covlike demo`. Run it with cobaya-run.
likelihood:
  toy:
    class: covlike_cobaya.{class_name}   # the one line that sets the form
    path: {folder}
    data: {{file: data.txt, columns: power, x: k}}
    {covariance}
    model: "lambda amplitude, slope, wiggle, x:
      amplitude * (x / 0.1) ** slope * (1 + wiggle * np.sin(105 * x))"
{n_params}
params:
  amplitude: {{prior: {{min: 0.5, max: 1.5}}, ref: 1.0, proposal: 0.01, latex: A}}
  slope: {{prior: {{min: -1.5, max: -0.5}}, ref: -1.0, proposal: 0.01, latex: n}}
  wiggle: {{prior: {{min: -0.3, max: 0.5}}, ref: 0.1, proposal: 0.01, latex: w}}

sampler:
  mcmc: {{Rminus1_stop: 0.01, learn_every: 1000d, seed: 1}}

output: {output}
"""


def synthetic_tables(seed: int = 1) -> dict[str, str]:
    """The text of the data, simulations and true covariance: a power law with correlated noise."""
    k = np.linspace(0.02, 0.215, N_DATA)
    power_law = TRUTH["amplitude"] * (k / 0.1) ** TRUTH["slope"]
    mean = power_law * (1 + TRUTH["wiggle"] * np.sin(105 * k))
    bins_apart = np.abs(np.subtract.outer(np.arange(N_DATA), np.arange(N_DATA)))
    correlation = 0.4**bins_apart
    covariance = correlation * np.outer(mean, mean) * _RELATIVE_NOISE**2

    noise = np.random.default_rng(seed).standard_normal((1 + N_SIMS, N_DATA))
    draws = mean * (1 + _RELATIVE_NOISE * noise @ np.linalg.cholesky(correlation).T)
    data, simulations = draws[0], draws[1:]

    truth = ", ".join(f"{name} = {value}" for name, value in TRUTH.items())
    note = f"# Synthetic, drawn with seed {seed} at {truth}.\n"
    return {
        "data.txt": f"{note}# k power\n{_as_text(np.column_stack([k, data]))}",
        "simulations.txt": f"{note}# One realisation a row.\n{_as_text(simulations)}",
        "true_covariance.txt": "# Synthetic: the covariance that the noise was drawn from.\n"
        + _as_text(covariance),
    }


def run_file(name: str, folder: Path) -> str:
    """The run file for one of the demo's fits. Its paths are absolute, so it runs from anywhere."""
    folder = folder.resolve()
    covariance = "simulations: simulations.txt"
    if name == IDEAL:
        covariance = "covariance: true_covariance.txt"
    if name in _OTHER_CLASSES:
        class_name, n_params = _OTHER_CLASSES[name], ""
    else:
        class_name, n_params = FORMS[name].class_name, f"    n_params: {len(TRUTH)}\n"
    return _RUN_FILE.format(
        class_name=class_name,
        covariance=covariance,
        n_params=n_params,
        folder=_quoted(folder),
        output=_quoted(folder / "chains" / name),
    )


def _quoted(path: Path) -> str:
    """A path as YAML reads it back, whatever its characters. A string of JSON is valid YAML."""
    return json.dumps(str(path), ensure_ascii=False)


def _as_text(table: Floats) -> str:
    rows = [" ".join(f"{value:.7g}" for value in row) for row in table]
    return "\n".join(rows) + "\n"
