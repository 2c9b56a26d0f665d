"""The likelihood whose mean and covariance come from a trained emulator."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from covlike_cobaya.core.covariances.emulated import load_emulator, mode_weight_names
from covlike_cobaya.core.load import KINDS
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.likelihoods.base import CovlikeLikelihood


class EmulatedCovariance(CovlikeLikelihood):
    r"""A Gaussian with the emulated mean and covariance of \cite{Schneider2008}.

    The emulator's own error is marginalised. After start-up, ``trained`` holds the `Emulator`.
    """

    _kind, _citations = KINDS["EmulatedCovariance"], ("Schneider2008",)
    _later_options = ("templates", "known_covariance", "compression")
    _options = (
        *("path", "data", "select", "normalized", "chi2_param"),
        *(*_later_options, "stop_at_error"),
    )

    @classmethod
    def _declared_params(cls, options: Mapping[str, Any]) -> dict[str, Any]:
        params = super()._declared_params(options)
        if (prefix := options.get("weights_param")) is not None:
            try:
                emulator = load_emulator(options.get("emulator"), options.get("path"))
                names = mode_weight_names(prefix, emulator)
            except InputError:  # start-up says why
                names = ()
            for i, name in enumerate(names, start=1):
                params[name] = {"derived": True, "latex": f"v_{{{i}}}"}
        return params

    def initialize(self) -> None:
        super().initialize()
        self.trained = self._parts["covariance"].bands.emulator
        self._ask_for(self.trained.box.names)

    def _describe(self, like: Any) -> dict[str, Any]:
        bands, box = like.covariance.bands, self.trained.box
        self.mpi_info(
            "EmulatedCovariance: the %s of band %s, for %s. Please cite Schneider et al. 2008 "
            "(arXiv:0806.1487).",
            "mean and covariance" if like.covariance.own_mean else "covariance",
            listing(self.trained.bands[bands.rows], 4),
            bands.ranges,
        )
        moments = self.trained.predict(**dict(zip(box.names, box.ranges.mean(axis=1), strict=True)))
        return {"logdet": float(np.linalg.slogdet(moments.covariance + moments.mean_error)[1])}
