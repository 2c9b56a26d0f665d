"""The one engine: data, a prediction, a covariance and a form, joined into ln L."""

import copy
import dataclasses
import math
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from covlike_cobaya.core.covariances.base import Covariance
from covlike_cobaya.core.covariances.calibrated import calibration_rows
from covlike_cobaya.core.covariances.sample import SampleCovariance
from covlike_cobaya.core.dataset import Dataset
from covlike_cobaya.core.density import Density
from covlike_cobaya.core.fingerprint import bin_sigmas, digest, digest_each
from covlike_cobaya.core.frozen import FrozenArrays
from covlike_cobaya.core.independence import describe_correlation, describe_unused_groups
from covlike_cobaya.core.prediction import Params, Predicted, Prediction, RejectedPointError
from covlike_cobaya.core.templates import Templates
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.options import as_choice
from covlike_cobaya.stats import FORMS
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.templates import DegenerateTemplatesError

_NOT_FINITE = "The prediction is not finite"


@dataclass(frozen=True, eq=False, repr=False)
class Likelihood(FrozenArrays):
    """A likelihood that any sampler can call. Make one with `load_likelihood`.

    It never changes: its arrays are read-only, and `replace` gives a new one with other parts. It
    can be copied and pickled.

    Attributes
    ----------
    dataset : Dataset
        The data and simulations.
    prediction : Prediction
        The model.
    covariance : Covariance
        How the data scatter, and how well that is known.
    form : str
        How χ² becomes ln L: a key of `stats.FORMS`.
    n_params : int or None
        How many parameters the data constrain, without the templates.
    region_dim : int
        For the form exact_coverage: the dimension of the regions that are made exact.
    templates : Templates or None
        The linear terms that are integrated out.
    known_covariance : array of shape (n_data, n_data), or None
        A term with no noise, which gets no correction.
    normalized : bool
        Whether ln L includes the constant that makes L a density in the data.
    density : Density
        What evaluates a residual. Its ``form`` has the factor or the exponent in use.
    """

    dataset: Dataset
    prediction: Prediction
    covariance: Covariance = field(default_factory=SampleCovariance)
    form: str = "gaussian"
    n_params: int | None = None
    region_dim: int = 1
    templates: Templates | None = None
    known_covariance: Floats | None = None
    normalized: bool = False
    density: Density = field(init=False)
    #: Holds the result of `counted`, once there is one.
    _counted: list["Likelihood"] = field(init=False, default_factory=list)

    _frozen = ("known_covariance",)

    def __post_init__(self) -> None:
        super().__post_init__()
        as_choice(self.form, "form", FORMS)
        object.__setattr__(self, "density", self.covariance.density(self))

    @property
    def models(self) -> list[Prediction]:
        """The prediction, and the templates' model if they have one."""
        return models_of(self.prediction, self.templates)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters, and of any theory results, that ln L needs."""
        required = [name for model in self.models for name in model.required]
        return tuple(dict.fromkeys([*required, *self.covariance.parameters]))

    @property
    def n_flat(self) -> int | None:
        """How many templates have flat priors; None if only their model's first call can tell."""
        return self.templates.n_flat if self.templates else 0

    @property
    def is_plain(self) -> bool:
        """Whether ln L is just a form of one χ², of the vector that a function returns."""
        terms = self.templates, self.known_covariance, self.dataset.compression
        fixed = self.density.is_fixed and not self.prediction.arrays
        return fixed and all(term is None for term in terms)

    @cached_property
    def correlated_simulations(self) -> str | None:
        """If the simulations are found not to be independent: the evidence and the remedy."""
        return describe_correlation(self.dataset, self.covariance.calibration is not None)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Doubts about the input, which do not stop a run."""
        found = self.dataset.warnings + self.prediction.warnings + self.density.warnings
        doubt = self.correlated_simulations
        if doubt is None and self.covariance.calibration is None:
            doubt = describe_unused_groups(self.dataset)
        if doubt is not None:
            found += (doubt,)
        return tuple(dict.fromkeys(found))

    def predict(self, params: Params, results: Params | None = None) -> Predicted:
        """Call the model, and bring its result to the space of the fit.

        Parameters
        ----------
        params : mapping
            The parameters' values, by name.
        results : mapping, optional
            For ``model: {theory: name}``, the theory's results, unless ``params`` holds them.

        Raises
        ------
        RejectedPointError
            Outside an emulator's trained ranges.
        """
        model = self.prediction
        predicted = model(results if results and model.theory else params)
        if self.templates is not None and self.templates.model is not None:
            model = self.templates.model
            templates = model(results if results and model.theory else params)
            predicted.templates = templates.mean
            if templates.derived:
                predicted.derived = {**(predicted.derived or {}), **templates.derived}
        if self.dataset.compression is not None:
            self._compress(predicted)
        return predicted

    def log_like(self, params: Params, predicted: Predicted | None = None) -> float:
        """The logarithm of the likelihood.

        Parameters
        ----------
        params : mapping
            The parameters' values, by name.
        predicted : Predicted, optional
            What `predict` gave at this point, here or in a copy. It spares the model's call.

        Returns
        -------
        float
            −inf, with a warning, where the prediction is not finite or a parameter is out of range.
        """
        try:
            return self.evaluate(params, predicted or self._predict_or_refuse(params))
        except RejectedPointError as reason:
            warnings.warn(f"{reason}. Such points are rejected.", RuntimeWarning, stacklevel=1)
            return -math.inf

    def evaluate(
        self,
        params: Params,
        predicted: Predicted,
        derived: dict[str, Any] | None = None,
        residual: Floats | None = None,
    ) -> float:
        """`log_like`, for a caller that wants derived parameters and the reason for a rejection.

        Parameters
        ----------
        params : mapping
            The parameters' values, by name.
        predicted : Predicted
            The model at this point, from `Likelihood.predict`.
        derived : dict, optional
            Receives any derived parameters of the covariance.
        residual : array, optional
            Stands in for the data minus ``predicted.mean``.

        Raises
        ------
        RejectedPointError
            Where `log_like` gives −inf.
        """
        density = self.density if predicted.templates is None else self.counted(predicted).density
        if residual is None:
            residual = self.dataset.data - predicted.mean
        try:
            value = density.log_like(residual, predicted, params, derived)
        except DegenerateTemplatesError as error:  # may hold at this point alone
            raise InputError(f"at {dict(params)}, {error}") from None
        if not math.isfinite(value):
            raise RejectedPointError(_NOT_FINITE)
        return value

    def evaluate_with_chi2(
        self,
        params: Params,
        predicted: Predicted,
        derived: dict[str, Any] | None = None,
        residual: Floats | None = None,
    ) -> tuple[float, float]:
        """`evaluate` and `chi2` together, which often costs no more than one of them.

        Parameters
        ----------
        params, predicted, derived, residual
            As for `evaluate`.
        """
        if residual is None:
            residual = self.dataset.data - predicted.mean
        if not self.density.is_form_of_chi2:
            value = self.evaluate(params, predicted, derived, residual)
            return value, self.density.chi2(residual, predicted, params)
        value, chi2 = self.density.log_like_and_chi2(residual)
        if not math.isfinite(value):
            raise RejectedPointError(_NOT_FINITE)
        return value, chi2

    def residual(self, params: Params, predicted: Predicted | None = None) -> Floats:
        """The data minus the model, of shape (n_data,).

        Parameters
        ----------
        params, predicted
            As for `log_like`.
        """
        return self.dataset.data - (predicted or self._predict_or_refuse(params)).mean

    def chi2(self, params: Params, predicted: Predicted | None = None) -> float:
        """The plain χ², with no correction, weight or known covariance in it.

        Parameters
        ----------
        params, predicted
            As for `log_like`.

        Returns
        -------
        float
            rᵀS⁻¹r, with the amplitudes of any flat-prior templates at their best fit.
        """
        predicted = predicted or self._predict_or_refuse(params)
        return self.density.chi2(self.residual(params, predicted), predicted, params)

    def replace(
        self,
        *,
        data: ArrayLike | None = None,
        simulations: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        **parts: Any,
    ) -> "Likelihood":
        """A new likelihood with some parts replaced, as in ``like.replace(data=mock)``.

        Parameters
        ----------
        data : array of shape (n_data,), optional
            Other data, in the space of the fit. Nothing is factorised again for these.
        simulations : array of shape (n_sims, n_data), optional
            Other simulations for the covariance, such as some rows of ``dataset.simulations``.
            A calibration for any model is made again from them.
        groups : int or array of shape (n_sims,), optional
            The groups of these ``simulations``. Needed if the likelihood has the option ``groups``.
        **parts
            New values for attributes of this class, such as ``form="hartlap"``.
        """
        like = self._counted[0] if self._counted else self
        only_data_change = simulations is None and not parts
        dataset = parts.pop("dataset", None) or like.dataset
        dataset = dataset.replace(data=data, simulations=simulations, groups=groups)
        if only_data_change and not like.density.holds_data:
            new = copy.copy(like)  # which shares the density, and all that it has factorised
            vars(new).update(dataset=dataset, _counted=[])
            return new
        calibration = like.covariance.calibration
        follows_simulations = calibration is not None and calibration.for_any_model
        if follows_simulations and simulations is not None and "covariance" not in parts:
            rows = calibration_rows(dataset)
            parts["covariance"] = like.covariance.recalibrated(rows, dataset.groups)
        return dataclasses.replace(like, dataset=dataset, **parts)

    def counted(self, predicted: Predicted) -> "Likelihood":
        """This likelihood, knowing how many templates its model returns.

        Flat-prior templates count as fitted parameters, so their number enters the form.

        Parameters
        ----------
        predicted : Predicted
            From any point.
        """
        templates, rows = self.templates, predicted.templates
        if templates is None or rows is None or templates.count == len(rows):
            return self
        if templates.count is not None:
            templates.widths(len(rows))  # if sigma is a list, its own refusal is the clearer
            raise InputError(
                f"templates.model returned {len(rows)} templates, after {templates.count} before. "
                "Their number must not change."
            )
        if not self._counted:
            with_count = dataclasses.replace(templates, count=len(rows))
            self._counted.append(dataclasses.replace(self, templates=with_count))
        return self._counted[0].counted(predicted)

    def fingerprint(self) -> dict[str, list[float]]:
        """A few numbers for each array that ln L depends on, by the option that gave the array.

        `changed` compares two such results.
        """
        dataset, arrays = self.dataset, {**self.prediction.arrays, **self.covariance.arrays}
        covariance = arrays.pop("covariance", dataset.covariance)
        assert covariance is not None
        found, sigma = dataset.fingerprint(covariance), bin_sigmas(covariance)
        if "datasets" in arrays:  # the sets' numbers, which have no units
            found["datasets"] = digest(arrays.pop("datasets"))
        in_units = {
            "known_covariance": self.known_covariance,
            "templates": self.templates.vectors if self.templates else None,
            **arrays,
        }
        return found | digest_each(in_units, sigma)

    def __repr__(self) -> str:
        sizes = f"{len(self.dataset.data)} points, {type(self.covariance).__name__}, {self.form}"
        return f"<Likelihood of {listing(self.parameters)}: {sizes}>"

    def _compress(self, predicted: Predicted) -> None:
        dataset = self.dataset
        predicted.mean = dataset.compress(predicted.mean)
        if predicted.templates is not None:
            predicted.templates = dataset.compress(predicted.templates)
        if predicted.error is not None:
            predicted.error = dataset.compress_covariance(predicted.error)

    def _predict_or_refuse(self, params: Params) -> Predicted:
        if missing := [name for name in self.parameters if name not in params]:
            raise InputError(f"the likelihood needs a value for {listing(missing)}. Give it.")
        return self.predict(params)


def models_of(prediction: Prediction | None, templates: Templates | None) -> list[Prediction]:
    """The models among these parts."""
    models = [prediction, templates.model if templates else None]
    return [model for model in models if model is not None]
