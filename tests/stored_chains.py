"""Chains for the tests of reweighting: drawn exactly and written here, or run by Cobaya."""

import json

import numpy as np
import yaml
from cobaya import run

from covlike_cobaya.commands.main import main

FLAT = {"prior": {"min": -50, "max": 50}, "ref": 0.1, "proposal": 1, "latex": r"\theta_{\rm x}"}
#: The flags that describe `write_drawn`'s chain, and ask for the matching prior.
FLAGS = ["--likelihood", "mine", "--to", "matching_prior", "--from", "gaussian"]
FLAGS += ["--n-sims", "200", "--n-data", "10", "--n-params", "2"]


def write_drawn(prefix, sizes=(300,), temperature=1, offset=0.0, start=None, **options):
    """Independent draws of a and b under `mine`, with χ² = 8 + a² + b², and `other`, a constant."""
    rng = np.random.default_rng(0)
    for number, size in enumerate(sizes, 1):
        points = np.sqrt(temperature) * rng.standard_normal((size, 2))
        if start is not None:
            points[: len(start), 0] = start
        mine, other = 8 + (points**2).sum(1) - 2 * offset, np.full(size, 3.0)
        prior, chi2 = np.full(size, 2 * np.log(100)), mine + other
        columns = {"weight": rng.integers(1, 4, size), "minuslogpost": prior + chi2 / 2}
        columns["minuslogpost"] /= temperature
        columns |= {"a": points[:, 0], "b": points[:, 1], "chi2__all": chi2, "chi2__cmb": other}
        columns |= {"minuslogprior": prior, "minuslogprior__0": prior}
        columns |= {"chi2": chi2, "chi2__other": other, "chi2__mine": mine}
        table = np.column_stack(list(columns.values()))
        np.savetxt(f"{prefix}.{number}.txt", table, "%15.8g", header=" ".join(columns))
    mine = {"class": "not_installed.Survey", "type": "all", **options}
    info = {
        "theory": {"not_installed.Theory": None},
        "likelihood": {"other": {"type": ["all", "cmb"]}, "mine": mine},
        "params": {"a": FLAT, "b": FLAT}
        | {f"chi2__{name}": {"derived": True} for name in ("all", "cmb")},
        "sampler": {"mcmc": {"temperature": temperature}},
    }
    with open(f"{prefix}.updated.yaml", "w") as file:  # noqa: PTH123
        yaml.safe_dump(info, file, sort_keys=False)
    return str(prefix)


def line_block(class_name="Hartlap", **options):
    """One of our classes on χ² = a² + b² + 8."""
    model = "lambda a, b: [a, b] + [1] * 8"
    sources = {"data": [0] * 10, "covariance": np.eye(10).tolist(), "model": model}
    return {"class": f"covlike_cobaya.{class_name}", **sources, "n_sims": 200, **options}


def run_short(prefix, block, params=None, rows=40, **mcmc):
    options = {"max_samples": rows, "seed": 1, "measure_speeds": False, **mcmc}
    info = {"likelihood": {"mine": block}, "params": {"a": FLAT, "b": FLAT, **(params or {})}}
    run({**info, "sampler": {"mcmc": options}, "output": str(prefix)})
    return str(prefix)


def read_columns(path):
    with open(path) as file:  # noqa: PTH123
        return dict(zip(file.readline()[1:].split(), np.loadtxt(file).T, strict=True))


def reweight(capsys, *words):
    """The command's JSON."""
    capsys.readouterr()
    status = main(["reweight", *map(str, words), "--json"])
    printed = capsys.readouterr()
    assert status == 0, printed.err
    return json.loads(printed.out)


def refusal(capsys, *words):
    """The command's one message."""
    capsys.readouterr()
    assert main(["reweight", *map(str, words)]) == 2
    printed = capsys.readouterr()
    assert not printed.out and len(printed.err.splitlines()) == 1
    return printed.err
