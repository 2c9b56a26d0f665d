"""The likelihood whose covariance is smoothed, and then measured on held-out simulations."""

from typing import Any

from covlike_cobaya.core import CalibratedCovariance
from covlike_cobaya.core.covariances.calibration_origin import how_to_calibrate
from covlike_cobaya.core.load import COMMON, KINDS, SIMULATED
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.likelihoods.estimated import EstimatedCovarianceLikelihood
from covlike_cobaya.likelihoods.refusal import refusing
from covlike_cobaya.likelihoods.routing import inputs_of, is_stored, sampled_parameters
from covlike_cobaya.likelihoods.summary import describe_calibration
from covlike_cobaya.stats.joint import prior_scales

#: A prior wider than this many error bars hardly matters, and nor does a change by this factor.
_WIDE, _SAME = 4.0, 1.5


class Calibrated(EstimatedCovarianceLikelihood):
    """A Gaussian with honest and tight error bars from few simulations, for any smooth model.

    There may be fewer simulations than data points. The covariance is made from them at start-up.
    For a model with sharp features, `covlike calibrate RUN.yaml` writes a calibration file.
    """

    _kind, _later_options = KINDS["Calibrated"], ("approximate", "groups")
    _options = (*COMMON, *SIMULATED, "compression", "stop_at_error")

    approximate: Any

    def initialize_with_provider(self, provider: Any) -> None:
        part, model = self._parts["covariance"], provider.model
        # Under post, the parameters come from a stored chain, and none counts as sampled.
        if part.origin.free and not any(is_stored(model, name) for name in inputs_of(model, self)):
            with refusing(self):
                self._check_free_parameters(model, part)
            self._check_other_constraints(model, part)
        super().initialize_with_provider(provider)

    def _check_free_parameters(self, model: Any, part: CalibratedCovariance) -> None:
        """Refuse parameters that the file was not made for. A nested model has fewer: it may."""
        free, before = sampled_parameters(model, self), part.origin.free
        changes = [f"{name} is now free" for name in free if name not in before]
        if part.one_fit_only:
            changes += [f"{name} is no longer free" for name in before if name not in free]
        if changes:
            raise InputError(
                f"the free parameters have changed since the calibration was made "
                f"({listing(changes, 4)}), so it has not measured their error bars. "
                f"{how_to_calibrate()}"
            )

    def _check_other_constraints(self, model: Any, part: CalibratedCovariance) -> None:
        """Warn if the priors or the other likelihoods are not those that the file was made with."""
        widths, changes = prior_widths_of(model), []
        for name, (old, error) in part.origin.free.items():
            narrow, wide = sorted([old, widths.get(name, old)])
            if narrow < _WIDE * error and wide > _SAME * narrow:
                changes.append(f"the prior of {name}")
        changes += sorted(set(part.origin.others) ^ set(other_constraints(model, self.get_name())))
        if not changes:
            return
        effect = "The error bars still hold for a smooth model, but may not for sharp features."
        if part.one_fit_only:
            effect = "If these data now constrain more or less than before, the error bars are off."
        warning = (
            "The calibration counted on the run's priors and other likelihoods, which have "
            f"changed ({listing(changes, 4)}). {effect} {how_to_calibrate()}"
        )
        self._warn((warning,))

    def _describe(self, like: Any) -> dict[str, Any]:
        record = super()._describe(like)
        record["extras"].append("calibration")
        return record | {"n_sims": like.dataset.n_sims}

    def _summary(self, like: Any, n_fitted: int) -> list[str]:
        sizes = f"n_sims = {like.dataset.n_sims}, n_data = {len(like.dataset.data)}"
        return [f"Calibrated: {sizes}; ln L = -chi2/2.", *describe_calibration(like, self._kept)]


def prior_widths_of(model: Any) -> dict[str, float]:
    """Half of the central 68 % range of each sampled parameter's prior."""
    return dict(zip(model.prior.params, prior_scales(model.prior.pdf).tolist(), strict=True))


def other_constraints(model: Any, name: str) -> tuple[str, ...]:
    """The names of a run's likelihoods but this one, and of its external priors."""
    return tuple(other for other in (*model.likelihood, *model.prior.external) if other != name)
