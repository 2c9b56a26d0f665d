"""χ² = 8 + a² + b² in ten bins, for the tests of reweighting: as a run, and as an exact chain."""

from pathlib import Path

import numpy as np
import yaml
from runs import Run, uniform

FLAT = uniform(-50, 50, ref=0.1, proposal=1, latex=r"\theta_{\rm x}")
BOWL = Run(
    "mine",
    "Hartlap",
    {"a": FLAT, "b": FLAT},
    data=[0] * 10,
    covariance=np.eye(10).tolist(),
    model="lambda a, b: [a, b] + [1] * 8",
    n_sims=200,
)

#: What `reweight` must be told of `write_chain`'s chain, which has no record of this package.
SIZES = {"likelihood": "mine", "from_form": "gaussian", "n_sims": 200, "n_data": 10, "n_params": 2}
#: The same as flags of `covlike reweight`, which also ask for the matching prior.
FLAGS = ["--likelihood", "mine", "--to", "matching_prior", "--from", "gaussian"]
FLAGS += ["--n-sims", "200", "--n-data", "10", "--n-params", "2"]


def write_chain(prefix, lengths=(300,), temperature=1, offset=0.0, start=None, **options):
    """Write independent draws as another package's chain, and return its prefix.

    The likelihood `mine` has ln L = offset − χ²/2 and the given options, and `other` is a
    constant. There is one file for each of ``lengths``. ``start`` sets the first values of a.
    """
    rng = np.random.default_rng(0)
    for number, length in enumerate(lengths, 1):
        points = np.sqrt(temperature) * rng.standard_normal((length, 2))
        if start is not None:
            points[: len(start), 0] = start
        mine, other = 8 + (points**2).sum(1) - 2 * offset, np.full(length, 3.0)
        prior, chi2 = np.full(length, 2 * np.log(100)), mine + other
        columns = {
            "weight": rng.integers(1, 4, length),
            "minuslogpost": (prior + chi2 / 2) / temperature,
            "a": points[:, 0],
            "b": points[:, 1],
            "chi2__all": chi2,
            "chi2__cmb": other,
            "minuslogprior": prior,
            "minuslogprior__0": prior,
            "chi2": chi2,
            "chi2__other": other,
            "chi2__mine": mine,
        }
        table = np.column_stack(list(columns.values()))
        np.savetxt(f"{prefix}.{number}.txt", table, "%15.8g", header=" ".join(columns))
    info = {
        "theory": {"not_installed.Theory": None},
        "likelihood": {
            "other": {"type": ["all", "cmb"]},
            "mine": {"class": "not_installed.Survey", "type": "all", **options},
        },
        "params": BOWL.params | {"chi2__all": {"derived": True}, "chi2__cmb": {"derived": True}},
        "sampler": {"mcmc": {"temperature": temperature}},
    }
    Path(f"{prefix}.updated.yaml").write_text(yaml.safe_dump(info, sort_keys=False))
    return str(prefix)
