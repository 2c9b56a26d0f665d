"""The likelihood whose covariance is smoothed, and then measured on held-out simulations."""

import math
from typing import Any

from cobaya.model import Model
from cobaya.theory import Provider

from covlike_cobaya.core import CalibratedCovariance, Likelihood
from covlike_cobaya.core.covariances.calibration_drift import model_drift, rest_drift
from covlike_cobaya.core.covariances.calibration_origin import Origin, how_to_calibrate
from covlike_cobaya.core.load import COMMON, KINDS, SIMULATED
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.likelihoods.estimated import EstimatedCovarianceLikelihood
from covlike_cobaya.likelihoods.internals import free_on_resuming
from covlike_cobaya.likelihoods.probing import match_names, repeat_probes
from covlike_cobaya.likelihoods.refusal import refusing
from covlike_cobaya.likelihoods.routing import has_stored_inputs, sampled_parameters
from covlike_cobaya.likelihoods.summary import describe_calibration
from covlike_cobaya.stats.joint import prior_scales

#: A prior that is wider than this many error bars hardly matters to a calibration.
_WIDE_PRIOR = 4.0
#: Nor does a change in a prior's width by less than this factor.
_SAME_WIDTH = 1.5
_STILL_SMOOTH = "The error bars still hold for a smooth model, but may not for sharp features."


class Calibrated(EstimatedCovarianceLikelihood):
    """A Gaussian with honest and tight error bars from few simulations, for any smooth model.

    There may be fewer simulations than data points. The covariance is made from them at start-up.
    For a model with sharp features, `covlike calibrate RUN.yaml` writes a calibration file.
    """

    _kind = KINDS["Calibrated"]
    _later_options = ("approximate", "groups", "test_simulations")
    _options = (*COMMON, *SIMULATED, "compression", "stop_at_error")
    # A chain may resume after its data's folder has moved. Its record notices other numbers there.
    _at_resume_prefer_new = free_on_resuming(EstimatedCovarianceLikelihood, "path")

    #: Whether the run has yet to be compared with the one that the file was made for.
    _is_to_compare = False

    approximate: Any

    def initialize_with_provider(self, provider: Provider) -> None:
        super().initialize_with_provider(provider)
        # Only a file that was made for one run knows of free parameters.
        made_for_a_run = bool(self._parts["covariance"].origin.free)
        self._is_to_compare = made_for_a_run and not has_stored_inputs(provider.model, self)

    def get_version(self) -> Any:
        # Cobaya asks for this as the last step of building a model. It has no earlier hook at which
        # all the components are ready to be evaluated.
        if self._is_to_compare:
            self._is_to_compare = False
            with refusing(self):
                self._compare_run(self.provider.model, self._parts["covariance"])
        return super().get_version()

    def _compare_run(self, model: Model, calibration: CalibratedCovariance) -> None:
        """Refuse free parameters that the file was not made for, and warn of other changes."""
        origin, free = calibration.origin, sampled_parameters(model, self)
        # A nested model, which has fewer free parameters, cannot reach the probes.
        if not origin.probes or len(free) != len(origin.free):
            _check_free_parameters(free, calibration)
            self._warn_of_constraints(_changes_by_name(model, self.get_name(), origin))
            return
        old_names = match_names(free, list(origin.free))
        old_names |= match_names(
            [name for name in model.prior.params if name not in free],
            [name for name in origin.probes[0].point if name not in origin.free],
        )
        now = repeat_probes(model, self, origin.probes, old_names)
        of_model = model_drift(origin.probes, now, calibration.result.covariance)
        of_rest = rest_drift(origin.probes, now)
        if of_model or math.isinf(of_rest):  # then a new name may be more than a renaming
            _check_free_parameters(free, calibration)
        if of_model:
            warning = (
                f"The model has changed since the calibration was made, by up to {of_model:.3g} "
                "sigma of the data near the old best fit. Was a fixed parameter, the model's code "
                f"or a theory's setting edited? {_STILL_SMOOTH} {how_to_calibrate()}"
            )
            self._warn((warning,))
        if of_rest:
            size = f"by up to {of_rest:.3g} in ln P near the old best fit"
            if math.isinf(of_rest):
                size = "they allow other points near the old best fit"
            self._warn_of_constraints(_changes_by_name(model, self.get_name(), origin) or [size])

    def _warn_of_constraints(self, changes: list[str]) -> None:
        """Warn if the priors or the other likelihoods are not those that the file was made with."""
        if not changes:
            return
        effect = _STILL_SMOOTH
        if self._parts["covariance"].one_fit_only:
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


def _check_free_parameters(free: list[str], calibration: CalibratedCovariance) -> None:
    """Refuse free parameters that the file was not made for. A nested model is allowed."""
    before = calibration.origin.free
    changes = [f"{name} is now free" for name in free if name not in before]
    if calibration.one_fit_only:
        changes += [f"{name} is no longer free" for name in before if name not in free]
    if changes:
        raise InputError(
            f"the free parameters have changed since the calibration was made "
            f"({listing(changes, 4)}), so it has not measured their error bars. "
            f"{how_to_calibrate()}"
        )


def _changes_by_name(model: Model, likelihood: str, origin: Origin) -> list[str]:
    """What can be seen with no probes: the priors' widths, and the other constraints' names."""
    widths = prior_widths_of(model)
    changes = []
    for name, (old_width, error_bar) in origin.free.items():
        narrower, wider = sorted([old_width, widths.get(name, old_width)])
        if narrower < _WIDE_PRIOR * error_bar and wider > _SAME_WIDTH * narrower:
            changes.append(f"the prior of {name}")
    others = set(other_constraints(model, likelihood))
    return changes + sorted(others.symmetric_difference(origin.others))


def prior_widths_of(model: Model) -> dict[str, float]:
    """Half of the central 68 % range of each sampled parameter's prior."""
    return dict(zip(model.prior.params, prior_scales(model.prior.pdf).tolist(), strict=True))


def other_constraints(model: Model, name: str) -> tuple[str, ...]:
    """The names of a run's likelihoods but this one, and of its external priors."""
    return tuple(other for other in (*model.likelihood, *model.prior.external) if other != name)
