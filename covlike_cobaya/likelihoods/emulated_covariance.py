"""The likelihood whose mean and covariance come from a trained emulator."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from covlike_cobaya.core import Likelihood
from covlike_cobaya.core.covariances.emulated import mode_weight_names
from covlike_cobaya.core.emulated_mean import load_emulator
from covlike_cobaya.core.load import KINDS
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.likelihoods.base import CovlikeLikelihood


class EmulatedCovariance(CovlikeLikelihood):
    r"""A Gaussian with the emulated mean and covariance of \cite{Schneider2008}.

    The emulator's own error is marginalised. After start-up, ``trained`` holds the `Emulator`.
    """

    _kind = KINDS["EmulatedCovariance"]
    _citations = ("Schneider2008",)
    _later_options = ("templates", "known_covariance", "compression", "test_simulations")
    _options = (
        "path",
        "data",
        "select",
        "normalized",
        "chi2_param",
        *_later_options,
        "stop_at_error",
    )

    @classmethod
    def _declared_params(cls, options: Mapping[str, Any]) -> dict[str, Any]:
        params = super()._declared_params(options)
        for number, name in enumerate(_names_of_mode_weights(options), start=1):
            params[name] = {"derived": True, "latex": f"v_{{{number}}}"}
        return params

    def initialize(self) -> None:
        super().initialize()
        self.trained = self._parts["covariance"].bands.emulator
        self._ask_for(self.trained.box.names)

    def _describe(self, like: Likelihood) -> dict[str, Any]:
        covariance = self._parts["covariance"]
        emulated = "mean and covariance" if covariance.own_mean else "covariance"
        bands = listing(self.trained.bands[covariance.bands.rows], 4)
        self.mpi_info(
            f"EmulatedCovariance: the {emulated} of band {bands}, for {covariance.bands.ranges}. "
            "Please cite Schneider et al. 2008 (arXiv:0806.1487)."
        )
        return {"logdet": self._central_logdet()}

    def _central_logdet(self) -> float:
        """ln|C| of all bands, at the centre of the trained ranges. It tells emulators apart."""
        box = self.trained.box
        centre = dict(zip(box.names, box.ranges.mean(axis=1), strict=True))
        moments = self.trained.predict(**centre)
        return float(np.linalg.slogdet(moments.covariance + moments.mean_error)[1])


def _names_of_mode_weights(options: Mapping[str, Any]) -> tuple[str, ...]:
    """The derived parameters that the option ``weights_param`` asks for."""
    prefix = options.get("weights_param")
    if prefix is None:
        return ()
    try:
        emulator = load_emulator(options.get("emulator"), options.get("path"))
        return mode_weight_names(prefix, emulator)
    except InputError:  # start-up reads the file again, and then says what is wrong
        return ()
