"""The likelihood whose covariance is smoothed, and then measured on held-out simulations."""

from typing import Any

from cobaya.model import Model
from cobaya.theory import Provider

from covlike_cobaya.core import CalibratedCovariance, Likelihood
from covlike_cobaya.core.covariances.calibration_origin import how_to_calibrate
from covlike_cobaya.core.load import COMMON, KINDS, SIMULATED
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.likelihoods.estimated import EstimatedCovarianceLikelihood
from covlike_cobaya.likelihoods.refusal import refusing
from covlike_cobaya.likelihoods.routing import has_stored_inputs, sampled_parameters
from covlike_cobaya.likelihoods.summary import describe_calibration
from covlike_cobaya.stats.joint import prior_scales

#: A prior that is wider than this many error bars hardly matters to a calibration.
_WIDE_PRIOR = 4.0
#: Nor does a change in a prior's width by less than this factor.
_SAME_WIDTH = 1.5


class Calibrated(EstimatedCovarianceLikelihood):
    """A Gaussian with honest and tight error bars from few simulations, for any smooth model.

    There may be fewer simulations than data points. The covariance is made from them at start-up.
    For a model with sharp features, `covlike calibrate RUN.yaml` writes a calibration file.
    """

    _kind = KINDS["Calibrated"]
    _later_options = ("approximate", "groups")
    _options = (*COMMON, *SIMULATED, "compression", "stop_at_error")
    # A chain may resume after its data's folder has moved. Its record notices other numbers there.
    _at_resume_prefer_new = (*EstimatedCovarianceLikelihood._at_resume_prefer_new, "path")

    approximate: Any

    def initialize_with_provider(self, provider: Provider) -> None:
        calibration, model = self._parts["covariance"], provider.model
        # Only a file that was made for one run knows of free parameters.
        if calibration.origin.free and not has_stored_inputs(model, self):
            with refusing(self):
                self._check_free_parameters(model, calibration)
            self._check_other_constraints(model, calibration)
        super().initialize_with_provider(provider)

    def _check_free_parameters(self, model: Model, calibration: CalibratedCovariance) -> None:
        """Refuse free parameters that the file was not made for. A nested model is allowed."""
        free, before = sampled_parameters(model, self), calibration.origin.free
        changes = [f"{name} is now free" for name in free if name not in before]
        if calibration.one_fit_only:
            changes += [f"{name} is no longer free" for name in before if name not in free]
        if changes:
            raise InputError(
                f"the free parameters have changed since the calibration was made "
                f"({listing(changes, 4)}), so it has not measured their error bars. "
                f"{how_to_calibrate()}"
            )

    def _check_other_constraints(self, model: Model, calibration: CalibratedCovariance) -> None:
        """Warn if the priors or the other likelihoods are not those that the file was made with."""
        widths = prior_widths_of(model)
        changes = []
        for name, (old_width, error_bar) in calibration.origin.free.items():
            narrower, wider = sorted([old_width, widths.get(name, old_width)])
            if narrower < _WIDE_PRIOR * error_bar and wider > _SAME_WIDTH * narrower:
                changes.append(f"the prior of {name}")
        others = set(other_constraints(model, self.get_name()))
        changes += sorted(others.symmetric_difference(calibration.origin.others))
        if not changes:
            return
        effect = "The error bars still hold for a smooth model, but may not for sharp features."
        if calibration.one_fit_only:
            effect = "If these data now constrain more or less than before, the error bars are off."
        warning = (
            "The calibration counted on the run's priors and other likelihoods, which have "
            f"changed ({listing(changes, 4)}). {effect} {how_to_calibrate()}"
        )
        self._warn((warning,))

    def _describe(self, like: Likelihood) -> dict[str, Any]:
        record = super()._describe(like)
        record["extras"].append("calibration")
        return record | {"n_sims": like.dataset.n_sims}

    def _summary(self, like: Likelihood, n_fitted: int) -> list[str]:
        sizes = f"n_sims = {like.dataset.n_sims}, n_data = {len(like.dataset.data)}"
        details = describe_calibration(self._parts["covariance"], like.dataset, self._kept)
        return [f"Calibrated: {sizes}; ln L = -chi2/2.", *details]


def prior_widths_of(model: Model) -> dict[str, float]:
    """Half of the central 68 % range of each sampled parameter's prior."""
    return dict(zip(model.prior.params, prior_scales(model.prior.pdf).tolist(), strict=True))


def other_constraints(model: Model, name: str) -> tuple[str, ...]:
    """The names of a run's likelihoods but this one, and of its external priors."""
    return tuple(other for other in (*model.likelihood, *model.prior.external) if other != name)
