"""Where the calibration runs out of simulations, and `covlike calibrate` with many nuisances.

python benchmarks/bench_calibration_limits.py [--trials N] [fewest] [nuisances]
"""

import timing  # noqa: F401  # isort: skip

import argparse
import contextlib
import io
import json
import tempfile
from pathlib import Path

import calibration_cases as cases
import numpy as np
import yaml
from real_data import present
from scipy.stats import chi2

from covlike_cobaya import stats
from covlike_cobaya.commands.main import main
from covlike_cobaya.commands.report import table


def pulls(covariance, jacobian, widths, noise, rng):
    """Best fit minus truth, and the posterior's covariance. Truths come from the priors."""
    factor = stats.factorize(covariance)
    slopes = factor.whiten(jacobian * np.where(np.isinf(widths), 1, widths))
    priors = np.isfinite(widths) * 1.0
    posterior = np.linalg.inv(slopes.T @ slopes + np.diag(priors))
    truths = rng.standard_normal((len(noise), len(widths))) * priors
    return (factor.whiten(noise.T).T @ slopes - truths) @ posterior, posterior


def coverage(errors, posterior):
    """By parameter, at 68.3 % and at 95.4 %."""
    sigmas = np.abs(errors) / np.sqrt(posterior.diagonal())
    return np.array([(sigmas < 1).mean(axis=0), (sigmas < 2).mean(axis=0)])


def waves(case, count):
    """Smooth nuisance terms, each about as large as the mocks' scatter allows."""
    sigma = case.mocks.std(axis=0)
    x = (np.arange(len(sigma)) + 0.5) / len(sigma)
    return sigma[:, None] * np.cos(np.pi * np.outer(x, np.arange(1, count + 1))) / len(x) ** 0.5


def fewest(n_trials):
    """More and more parameters: flat, or half of them with priors."""
    rng, rows = np.random.default_rng(1), []
    power, patternless = cases.power(0), cases.random_axes(0, 3)
    for label, case, n_params, counts in [
        ("BOSS", power, 3, (10, 20)),
        ("BOSS", power, 10, (14, 20, 30)),
        ("BOSS", power, 25, (30, 40, 60)),
        ("no pattern", patternless, 15, (40, 80)),
    ]:
        noise, jacobian = case.mocks[:2048] - case.mocks[:2048].mean(axis=0), waves(case, n_params)
        flat = np.full(n_params, np.inf)
        # Every other parameter has a prior as strong as the data.
        ideal = np.linalg.inv(jacobian.T @ np.linalg.solve(np.cov(noise.T), jacobian))
        mixed = np.where(np.arange(n_params) % 2, np.sqrt(ideal.diagonal()), np.inf)
        for n_sims in counts:
            found = []
            for _ in range(n_trials):
                sims, data = np.split(rng.permutation(noise), [n_sims])
                result = stats.calibrate(sims, jacobian, **case.options, fewest=0)
                errors, posterior = pulls(result.covariance, jacobian, flat, data, rng)
                joint = (errors @ np.linalg.inv(posterior) * errors).sum(axis=1)
                inside = np.mean(joint < chi2.ppf(stats.ONE_SIGMA, n_params))
                prior = np.diag(mixed**-2.0)
                total = np.linalg.inv(np.linalg.inv(result.parameter_covariance) + prior)
                n_fixed = float(np.trace(total @ prior))
                again = stats.calibrate(sims, jacobian, **case.options, fewest=0, n_fixed=n_fixed)
                with_priors = coverage(*pulls(again.covariance, jacobian, mixed, data, rng))
                single = coverage(errors, posterior).mean(axis=1)
                found.append(
                    [
                        *single,
                        *with_priors[:, ::2].mean(axis=1),
                        *with_priors[:, 1::2].mean(axis=1),
                        inside,
                    ]
                )
            rows.append([label, n_params, n_sims, *(f"{v:.3f}" for v in np.mean(found, axis=0))])
    header = ["", "parameters", "mocks", "flat: 68.3 %", "95.4 %", "beside priors", "95.4 %"]
    print(table([*header, "with priors", "95.4 %", "all at once"], rows), flush=True)


def nuisances(n_trials, n_sims=60):
    """Through the command: 3 free parameters, and 12 sampled under Gaussian priors."""
    case, rng = cases.power(n_sims), np.random.default_rng(2)
    noise, jacobian = (
        case.mocks - case.mocks.mean(axis=0),
        np.hstack([case.jacobian, waves(case, 12)]),
    )
    names = [f"p{i}" for i in range(15)]
    for label, priors in {
        "tight": np.full(12, 0.3),
        "like the data": np.full(12, 1.5),
        "wide": np.full(12, 10.0),
        "mixed": np.geomspace(10, 0.1, 12),
    }.items():
        widths, found = np.concatenate([np.full(3, np.inf), priors]), []
        flat = [{"min": -bound, "max": bound} for bound in (10, 10, 1e5)]
        normal = [{"dist": "norm", "loc": 0, "scale": float(width)} for width in priors]
        for _ in range(n_trials):
            sims, data = np.split(rng.permutation(noise), [n_sims])
            with tempfile.TemporaryDirectory() as name:
                folder = Path(name)
                np.save(folder / "sims.npy", sims)
                np.savetxt(
                    folder / "data.txt",
                    np.column_stack([case.options["x"][:38], *data[0].reshape(2, -1)]),
                )
                listed = ", ".join(names)
                block = {
                    "class": "covlike_cobaya.MatchingPrior",
                    "path": name,
                    "data": {"file": "data.txt", "columns": [1, 2], "x": 0},
                    "simulations": "sims.npy",
                    "model": f"lambda {listed}: np.array({jacobian.tolist()}) @ [{listed}]",
                }
                params = {
                    p: {"prior": prior} for p, prior in zip(names, flat + normal, strict=True)
                }
                run = folder / "run.yaml"
                run.write_text(yaml.safe_dump({"likelihood": {"pk": block}, "params": params}))
                with (
                    contextlib.redirect_stdout(io.StringIO()) as out,
                    contextlib.redirect_stderr(io.StringIO()),
                ):
                    main(
                        ["calibrate", str(run), "--json", "--no-plot", "--export", f"{name}/c.npy"]
                    )
                count = json.loads(out.getvalue())["likelihoods"]["pk"]["n_combinations"]
                matrix = np.load(folder / "c.npy")
            found.append(coverage(*pulls(matrix, jacobian, widths, data, rng))[0])
        mean, error = np.mean(found, axis=0), np.std(found, axis=0).max() / (n_trials - 1) ** 0.5
        print(
            f"{label} priors ({count} combinations calibrated): the free parameters cover "
            f"{mean[:3].min():.3f}-{mean[:3].max():.3f}, the others {mean[3:].min():.3f}-"
            f"{mean[3:].max():.3f}, each ±{error:.3f}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["fewest", "nuisances"])
    parser.add_argument("--trials", type=int, default=16)
    args = parser.parse_args()
    for name in args.parts if present("boss_pk") else []:
        {"fewest": fewest, "nuisances": nuisances}[name](args.trials)
