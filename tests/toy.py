"""A straight line with simulations, as a Cobaya input."""

from dataclasses import dataclass

import numpy as np
from cobaya import get_model
from support import CLASSES, random_covariance

POINT = {"m": 1.1, "c": 0.3}
PARAMS = {name: {"prior": {"min": -50, "max": 50}, "ref": 1, "proposal": 0.3} for name in POINT}


@dataclass
class Line:
    x: np.ndarray
    data: np.ndarray
    sims: np.ndarray

    @classmethod
    def draw(cls, n_data=8, n_sims=30, seed=0):
        rng = np.random.default_rng(seed)
        x = np.linspace(0, 1, n_data)
        draws = rng.multivariate_normal(x + 0.5, random_covariance(rng, n_data), n_sims + 1)
        return cls(x, draws[0], draws[1:])

    @property
    def cov(self):
        return np.cov(self.sims.T)

    def residual(self, m=POINT["m"], c=POINT["c"]):
        return self.data - (m * self.x + c)

    def chi2(self, **point):
        residual = self.residual(**point)
        return residual @ np.linalg.solve(self.cov, residual)

    def block(self, form="matching_prior", **options):
        """The likelihood's options; one given as None is left out."""
        block = {
            "class": f"covlike_cobaya.{CLASSES[form]}",
            "data": self.data,
            "simulations": self.sims,
            "model": f"lambda m, c: m * np.linspace(0, 1, {len(self.x)}) + c",
            "n_params": 2,
            **options,
        }
        return {key: value for key, value in block.items() if value is not None}

    def info(self, form="matching_prior", **options):
        return {"likelihood": {"line": self.block(form, **options)}, "params": dict(PARAMS)}

    def model(self, form="matching_prior", **options):
        return get_model(self.info(form, **options))

    def log_like(self, form="matching_prior", **options):
        return self.model(form, **options).loglike(POINT, return_derived=False)
