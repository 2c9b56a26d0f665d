"""The one engine: data, a prediction, a covariance and a form, joined into ln L."""

import copy
import dataclasses
import math
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from covlike_cobaya.core.covariances.calibrated import calibration_rows
from covlike_cobaya.core.covariances.sample import Covariance, Density, SampleCovariance
from covlike_cobaya.core.dataset import Dataset
from covlike_cobaya.core.fingerprint import digest, error_bars
from covlike_cobaya.core.independence import describe_correlation, describe_unused_groups
from covlike_cobaya.core.prediction import Params, Predicted, Prediction, RejectedPointError
from covlike_cobaya.core.templates import Templates
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.options import as_choice
from covlike_cobaya.stats import FORMS
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.templates import DegenerateTemplatesError


@dataclass(frozen=True, eq=False, repr=False)
class Likelihood:
    """A likelihood that any sampler can call. Make one with `load_likelihood`.

    It never changes, and it can be copied and pickled. `replace` gives one with other parts.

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

    def __post_init__(self) -> None:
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
        fixed = type(self.density) is Density and not self.prediction.arrays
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
        return tuple(dict.fromkeys(found if doubt is None else (*found, doubt)))

    def predict(self, params: Params, results: Params | None = None) -> Predicted:
        """Call the model.

        Parameters
        ----------
        params : mapping
            The parameters' values, by name.
        results : mapping, optional
            For ``model: {theory: name}``, the theory's results, unless ``params`` holds them.

        Returns
        -------
        Predicted
            In the space of the fit.

        Raises
        ------
        RejectedPointError
            Outside an emulator's trained ranges.
        """
        model, dataset = self.prediction, self.dataset
        predicted = model(results if results and model.theory else params)
        if self.templates and (model := self.templates.model):  # type: ignore[assignment]
            rows = model(results if results and model.theory else params)
            predicted.templates = rows.mean
            if rows.derived:
                predicted.derived = {**(predicted.derived or {}), **rows.derived}
        if dataset.compression is not None:
            predicted.mean = dataset.compress(predicted.mean)
            if predicted.templates is not None:
                predicted.templates = dataset.compress(predicted.templates)
            if predicted.error is not None:
                predicted.error = dataset.compress_covariance(predicted.error)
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

        Returns
        -------
        float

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
            raise RejectedPointError("The prediction is not finite")
        return value

    def residual(self, params: Params, predicted: Predicted | None = None) -> Floats:
        """The data minus the model.

        Parameters
        ----------
        params, predicted
            As for `log_like`.

        Returns
        -------
        array of shape (n_data,)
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

        Returns
        -------
        Likelihood
        """
        like = self._counted[0] if self._counted else self
        given = parts.pop("dataset", None)
        dataset = (given or like.dataset).replace(data=data, simulations=simulations, groups=groups)
        if given is None and simulations is None and not parts and not like.density.holds_data:
            new = copy.copy(like)
            vars(new).update(dataset=dataset, _counted=[])
            return new
        calibration = like.covariance.calibration
        must_remake = simulations is not None and "covariance" not in parts
        if must_remake and calibration is not None and calibration.for_any_model:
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

        Returns
        -------
        Likelihood
        """
        templates, rows = self.templates, predicted.templates
        if templates is None or rows is None or templates.count == len(rows):
            return self
        if templates.count is not None:
            templates.widths(len(rows))
            raise InputError(
                f"templates.model returned {len(rows)} templates, after {templates.count} before. "
                "Their number must not change."
            )
        if not self._counted:
            known = dataclasses.replace(templates, count=len(rows))
            self._counted.append(dataclasses.replace(self, templates=known))
        return self._counted[0].counted(predicted)

    def fingerprint(self) -> dict[str, list[float]]:
        """A few numbers for each array that ln L depends on. `changed` compares two such results.

        Returns
        -------
        dict
            By the name of the option that gave the array.
        """
        dataset, arrays = self.dataset, {**self.prediction.arrays, **self.covariance.arrays}
        covariance = arrays.pop("covariance", dataset.covariance)
        assert covariance is not None
        found, sigma = dataset.fingerprint(covariance), error_bars(covariance)
        if "datasets" in arrays:  # the sets' numbers, which have no units
            found["datasets"] = digest(arrays.pop("datasets"))
        in_units = {
            "known_covariance": self.known_covariance,
            "templates": self.templates.vectors if self.templates else None,
            **arrays,
        }
        return found | {name: digest(a, sigma) for name, a in in_units.items() if a is not None}

    def __repr__(self) -> str:
        sizes = f"{len(self.dataset.data)} points, {type(self.covariance).__name__}, {self.form}"
        return f"<Likelihood of {listing(self.parameters)}: {sizes}>"

    def _predict_or_refuse(self, params: Params) -> Predicted:
        if missing := [name for name in self.parameters if name not in params]:
            raise InputError(f"the likelihood needs a value for {listing(missing)}. Give it.")
        return self.predict(params)


def models_of(prediction: Prediction | None, templates: Templates | None) -> list[Prediction]:
    """The models among these parts."""
    return [model for model in (prediction, templates and templates.model) if model]
