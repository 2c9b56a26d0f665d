"""Any model of x in 30 bins, with synthetic data and mocks that scatter about a given truth."""

import numpy as np
from runs import Run, uniform

X = np.linspace(0, 1, 30)
TRUE_COVARIANCE = 0.1**2 * 0.4 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
LINE_PARAMS = {"a": uniform(-3, 3), "b": uniform(-3, 3)}
#: The model of a line with eight waves on it, and the names of their amplitudes.
WAVES = [f"m{i}" for i in range(8)]
WITH_WAVES = f"lambda x, a, b, {', '.join(WAVES)}: a + b * x + " + " + ".join(
    f"{name} * np.cos({i + 2} * np.pi * x)" for i, name in enumerate(WAVES)
)


class Survey(Run):
    """The run under MatchingPrior. By default it fits a line, whose truth is a = b = 1."""

    def __init__(self, model=None, params=LINE_PARAMS, mean=1 + X, n_sims=45, seed=0):
        noise = np.random.default_rng(seed).standard_normal((n_sims + 1, len(X)))
        draws = mean + noise @ np.linalg.cholesky(TRUE_COVARIANCE).T
        self.data, self.sims = draws[0], draws[1:]
        super().__init__(
            "toy",
            "MatchingPrior",
            params,
            data=self.with_x(self.data),
            simulations=self.sims.tolist(),
            model=model or "lambda x, a, b: a + b * x",
            n_params=2,
        )

    @staticmethod
    def with_x(data):
        return {"values": np.column_stack([X, data]).tolist(), "columns": 1, "x": 0}

    @property
    def precision(self):
        return np.linalg.inv(np.cov(self.sims.T))

    def chi2(self, prediction):
        """By dense algebra, for one prediction or for one in each row."""
        residual = self.data - prediction
        return ((residual @ self.precision) * residual).sum(axis=-1)


def constrained(info, where, log_density):
    """The run with a further term in its log-posterior, under ``prior`` or ``likelihood``."""
    return {**info, where: {**info.get(where, {}), "other": log_density}}
