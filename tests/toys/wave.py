"""y = a x + b sin 6x in 30 bins, with a smooth true covariance that a calibration can find."""

import numpy as np
from runs import Run, uniform
from scipy.special import erf

N_DATA = 30
X = np.linspace(-1, 1, N_DATA)
TRUE_COVARIANCE = 0.01 * 0.5 ** np.abs(np.subtract.outer(np.arange(N_DATA), np.arange(N_DATA)))
JACOBIAN = np.column_stack([X, np.sin(6 * X)])
TRUTH = np.array([1.0, 0.5])
PARAMS = {"a": uniform(-20, 20), "b": uniform(-20, 20)}
#: The options that give each of two parts of the data a weight.
WEIGHTED = {"kind": "HyperparameterMatrix", "datasets": {"low": "0:12", "high": "12:30"}}


def draw(count, seed):
    """Independent realisations, one a row."""
    noise = np.random.default_rng(seed).standard_normal((count, N_DATA))
    return JACOBIAN @ TRUTH + noise @ np.linalg.cholesky(TRUE_COVARIANCE).T


def draw_groups(n_sims, seed, size=2, correlation=0.8):
    """Simulations whose noise has this correlation within each consecutive group."""
    noise = draw(n_sims, seed) - JACOBIAN @ TRUTH
    root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(size))
    return JACOBIAN @ TRUTH + (root @ noise.reshape(-1, size, N_DATA)).reshape(noise.shape)


DATA = draw(1, 0)[0]


def wave(n_sims=28):
    """The run under Calibrated, with its numbers in memory."""
    return Run(
        "toy",
        "Calibrated",
        PARAMS,
        data={"values": np.column_stack([X, DATA]), "columns": 1, "x": 0},
        simulations=draw(n_sims, 1),
        model=f"lambda a, b: np.array({JACOBIAN.tolist()}) @ [a, b]",
    )


def wave_in_files(n_sims=28):
    """The run under MatchingPrior. This writes data.txt and sims.txt into the working folder."""
    np.savetxt("data.txt", np.column_stack([X, DATA]))
    np.savetxt("sims.txt", draw(n_sims, 1))
    return Run(
        "toy",
        "MatchingPrior",
        PARAMS,
        data={"file": "data.txt", "columns": 1, "x": 0},
        simulations={"file": "sims.txt", "realizations": "rows"},
        model="lambda a, b, x: a * x + b * np.sin(6 * x)",
    )


def best_fit_and_errors(covariance):
    """The fit to DATA under a Gaussian with this covariance, by dense algebra."""
    weighted = np.linalg.solve(covariance, JACOBIAN)
    claimed = np.linalg.inv(JACOBIAN.T @ weighted)
    return claimed @ weighted.T @ DATA, np.sqrt(claimed.diagonal())


def true_coverage(covariance, jacobian=JACOBIAN, true=TRUE_COVARIANCE):
    """How often each parameter's 1σ interval holds the truth, by dense algebra."""
    weighted = np.linalg.solve(covariance, jacobian)
    claimed = np.linalg.inv(jacobian.T @ weighted)
    scatter = claimed @ weighted.T @ true @ weighted @ claimed
    return erf(np.sqrt(claimed.diagonal() / scatter.diagonal() / 2))
