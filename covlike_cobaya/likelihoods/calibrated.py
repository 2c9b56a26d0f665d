"""The likelihood whose covariance `covlike calibrate` has measured for this very fit."""

from typing import Any

from covlike_cobaya.core import CalibratedCovariance
from covlike_cobaya.core.block import COMMON, KINDS, SIMULATED
from covlike_cobaya.core.calibrated import Origin, how_to_calibrate
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.likelihoods.estimated import EstimatedCovarianceLikelihood
from covlike_cobaya.likelihoods.refusal import refusing
from covlike_cobaya.likelihoods.routing import inputs_of, is_stored, sampled_parameters
from covlike_cobaya.stats.joint import prior_scales

#: A prior wider than this many error bars hardly matters, and nor does a change by this factor.
_WIDE, _SAME = 4.0, 1.5


class Calibrated(EstimatedCovarianceLikelihood):
    """A Gaussian whose error bars were measured on held-out simulations.

    It is honest and tight with few simulations, even fewer than data points.
    `covlike calibrate RUN.yaml` writes its calibration file, and a run file that uses it.
    """

    _kind, _later_options = KINDS["Calibrated"], ()
    _options = (*COMMON, *SIMULATED, "compression", "stop_at_error")

    def initialize_with_provider(self, provider: Any) -> None:
        part, model = self._parts["covariance"], provider.model
        # Under post, the parameters come from a stored chain, and none counts as sampled.
        if isinstance(part, CalibratedCovariance) and part.origin.free:
            in_post = any(is_stored(model, name) for name in inputs_of(model, self))
            if not in_post:
                with refusing(self):
                    self._check_run(model, part.origin)
        super().initialize_with_provider(provider)

    def _check_run(self, model: Any, origin: Origin) -> None:
        """Refuse other free parameters. Warn if what else constrains them has changed."""
        free = sampled_parameters(model, self)
        changes = [f"{name} is now free" for name in free if name not in origin.free]
        changes += [f"{name} is no longer free" for name in origin.free if name not in free]
        if changes:
            raise InputError(
                f"the free parameters have changed since the calibration was made "
                f"({listing(changes, 4)}), so its error bars no longer hold. {how_to_calibrate()}"
            )
        widths = prior_widths_of(model)
        for name, (old, error) in origin.free.items():
            narrow, wide = sorted([old, widths[name]])
            if narrow < _WIDE * error and wide > _SAME * narrow:
                changes.append(f"the prior of {name}")
        changes += sorted(set(origin.others) ^ set(other_constraints(model, self.get_name())))
        if changes:
            self._warn(
                (
                    "The calibration counted on the run's priors and other likelihoods, which have "
                    f"changed ({listing(changes, 4)}). If these data now constrain more or less "
                    f"than before, the error bars are off. {how_to_calibrate()}",
                )
            )

    def _describe(self, like: Any) -> dict[str, Any]:
        record = super()._describe(like)
        record["extras"].append("calibration")
        return record | {"n_sims": like.dataset.n_sims}

    def _summary(self, like: Any, n_fitted: int) -> list[str]:
        if not isinstance(part := like.covariance, CalibratedCovariance):
            return []
        n_data, n_params = part.jacobian.shape
        return [
            f"Calibrated: n_sims = {like.dataset.n_sims}, n_data = {n_data}; ln L = -chi2/2, with "
            f"error bars measured on left-out simulations for {n_params} combinations of "
            "parameters and templates.",
            f"Covariance chosen to weigh the data: {part.result.choice}.",
        ]


def prior_widths_of(model: Any) -> dict[str, float]:
    """Half of the central 68 % range of each sampled parameter's prior."""
    return dict(zip(model.prior.params, prior_scales(model.prior.pdf).tolist(), strict=True))


def other_constraints(model: Any, name: str) -> tuple[str, ...]:
    """The names of a run's likelihoods but this one, and of its external priors."""
    return tuple(other for other in (*model.likelihood, *model.prior.external) if other != name)
