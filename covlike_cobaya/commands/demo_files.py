"""The demo's synthetic data and run files."""

import json
from pathlib import Path

import numpy as np

from covlike_cobaya.stats import FORMS

TRUTH = {"amplitude": 1.0, "slope": -1.0, "wiggle": 0.1}
N_DATA, N_SIMS = 40, 55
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
    mean = (
        TRUTH["amplitude"] * (k / 0.1) ** TRUTH["slope"] * (1 + TRUTH["wiggle"] * np.sin(105 * k))
    )
    correlation = 0.4 ** np.abs(np.subtract.outer(np.arange(N_DATA), np.arange(N_DATA)))
    noise = np.random.default_rng(seed).standard_normal((1 + N_SIMS, N_DATA))
    data, *simulations = mean * (1 + 0.05 * noise @ np.linalg.cholesky(correlation).T)
    truth = ", ".join(f"{name} = {value}" for name, value in TRUTH.items())
    note = f"# Synthetic, drawn with seed {seed} at {truth}.\n"
    return {
        "data.txt": f"{note}# k power\n{_lines(np.column_stack([k, data]))}",
        "simulations.txt": f"{note}# One realisation a row.\n{_lines(np.array(simulations))}",
        "true_covariance.txt": "# Synthetic: the covariance that the noise was drawn from.\n"
        + _lines(correlation * np.outer(mean, mean) * 0.05**2),
    }


def run_file(name: str, folder: Path) -> str:
    """The run file for one of the demo's fits. Its paths are absolute, so it runs from anywhere."""
    folder, ideal = folder.resolve(), name == IDEAL
    return _RUN_FILE.format(
        class_name=_OTHER_CLASSES.get(name) or FORMS[name].class_name,
        covariance="covariance: true_covariance.txt" if ideal else "simulations: simulations.txt",
        n_params="" if name in _OTHER_CLASSES else "    n_params: 3\n",
        folder=json.dumps(str(folder), ensure_ascii=False),
        output=json.dumps(str(folder / "chains" / name), ensure_ascii=False),
    )


def _lines(table: np.ndarray) -> str:
    return "".join(" ".join(f"{value:.7g}" for value in row) + "\n" for row in table)
