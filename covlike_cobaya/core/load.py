"""From the options of a YAML block to the parts of a `Likelihood`."""

import logging
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from covlike_cobaya.core.covariances.base import Covariance
from covlike_cobaya.core.covariances.calibration_file import read_calibrated
from covlike_cobaya.core.covariances.emulated import read_emulated
from covlike_cobaya.core.covariances.sample import read_sample_covariance
from covlike_cobaya.core.covariances.weighted import read_weighted_covariance
from covlike_cobaya.core.dataset import Dataset, Options, read_dataset, read_further_covariance
from covlike_cobaya.core.emulated_mean import is_emulated_mean, read_emulated_mean
from covlike_cobaya.core.likelihood import Likelihood, models_of
from covlike_cobaya.core.prediction import Prediction, measured_values, read_prediction
from covlike_cobaya.core.templates import read_templates
from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_choice, as_count, as_count_or_auto, as_flag, as_mapping
from covlike_cobaya.stats import FORMS
from covlike_cobaya.stats.weights import (
    CALIBRATED_FORM,
    WEIGHTED_FORMS,
    check_weighted_form,
)

#: A data set and its covariance; and the prediction, unless ``model`` gives it in the usual way.
Basis = tuple[Dataset, Covariance, Prediction | None]


@dataclass(frozen=True)
class Kind:
    """What sets a class apart: its options, and how they give the data and the covariance."""

    read: Callable[[Options], Basis]
    options: tuple[str, ...]
    #: The form, unless that is an option.
    form: str = "gaussian"
    #: The options of other classes that have no meaning here, each with the reason.
    refused: Mapping[str, str] = field(default_factory=dict)


def read_estimated(options: Options) -> Basis:
    """The basis of a form class. ``mean`` and ``cov`` are as in Cobaya's gaussian likelihood."""
    for theirs, ours in ("mean", "data"), ("mean", "model"), ("cov", "covariance"):
        if options.get(theirs) is not None and options.get(ours) is not None:
            raise InputError(
                f"{theirs} is another way to give {ours}, but both are given. Keep one."
            )
    renamed = {"data": options.get("mean"), "covariance": options.get("cov")}
    given = {name: source for name, source in renamed.items() if source is not None}
    dataset = read_dataset(options, **given)
    return dataset, read_sample_covariance(options, dataset), None


def _read_weighted(options: Options) -> Basis:
    check_weighted_form(options.get("form", "gaussian"), (*WEIGHTED_FORMS, CALIBRATED_FORM))
    dataset = read_dataset(options)
    return dataset, read_weighted_covariance(options, dataset), None


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.split())


#: What every class takes; n_params and region_dim are ignored where the form has no use for them.
COMMON = _names(
    "path data select model n_params region_dim normalized chi2_param templates known_covariance "
    "test_simulations"
)
SIMULATED = _names("simulations covariance n_sims covariance_scale resampling n_patches groups")
FORM_OPTIONS = (*COMMON, *SIMULATED, "covariance_prior", "compression", "mean", "cov")
_WEIGHTS = "datasets dataset_labels form alpha_prefix marginalize_alpha ignore_cross_covariance"
#: How each class reads its options, by the class's name.
KINDS = {
    **{spec.class_name: Kind(read_estimated, FORM_OPTIONS, name) for name, spec in FORMS.items()},
    "Calibrated": Kind(
        read_calibrated,
        ("calibration", "approximate", *COMMON, *SIMULATED, "compression"),
        refused={
            "covariance_prior": "with a calibration. Give that rough covariance as the option "
            "approximate, and remove covariance_prior"
        },
    ),
    "HyperparameterMatrix": Kind(
        _read_weighted,
        (*_names(_WEIGHTS), *COMMON, *SIMULATED),
        refused={
            "compression": "with weights, because it mixes points of different data sets, and "
            "each point needs one weight. Compress each set beforehand",
            "covariance_prior": "with weights, because it changes the form that the weights rely "
            "on. Remove it, and use more simulations or fewer points",
        },
    ),
    "EmulatedCovariance": Kind(
        read_emulated,
        ("emulator", "weights_param", *COMMON, "compression"),
        refused=dict.fromkeys(
            (*SIMULATED, "covariance_prior"),
            "here: the emulator gives the covariance. To emulate the mean alone, give a class "
            "such as MatchingPrior the option model: {emulator: FILE}",
        ),
    ),
}
#: Entries of a block that are for Cobaya.
_COBAYAS = _names(
    "class params input_params input_params_prefix output_params provides python_path renames "
    "speed stop_at_error type version"
)


def read_parts(kind: Kind, options: Options) -> dict[str, Any]:
    """The arguments of `Likelihood`, with all files read.

    Two may be left for a sampler to fill in: ``n_params`` may be "auto", and ``prediction`` is
    None if the block has ``mean`` but no ``input_params``.
    """
    for name, reason in kind.refused.items():
        if options.get(name) is not None:
            raise InputError(f"{name} cannot be used {reason}.")
    options = {**options, "_loaded": {}}  # for `name_function` to note the files that it loads
    normalized = as_flag(options.get("normalized", False), "normalized")
    region_dim = as_count(options.get("region_dim", 1), "region_dim")
    dataset, covariance, prediction = kind.read(options)
    if options.get("mean") is not None:
        names = tuple(options.get("input_params") or ())
        prediction = measured_values(names, dataset.measurement) if names else None
    elif prediction is None:
        read = read_emulated_mean if is_emulated_mean(options.get("model")) else read_prediction
        prediction = read(options.get("model"), options, dataset.measurement)
    form = options.get("form", kind.form)
    if form == CALIBRATED_FORM:
        form = "gaussian"
    n_params = _read_n_params(options, form)
    known = options.get("known_covariance")
    if known is not None:
        known = read_further_covariance(known, "known_covariance", dataset, options.get("path"))
    return {
        "dataset": dataset,
        "prediction": prediction,
        "covariance": covariance,
        "form": form,
        "n_params": n_params,
        "region_dim": region_dim,
        "templates": read_templates(options, dataset),
        "known_covariance": known,
        "normalized": normalized,
    }


def _read_n_params(options: Options, form: str) -> int | str | None:
    """A number, None, or "auto" if the parameters are to be counted and the form needs that."""
    given = options.get("n_params")
    if given is None and options.get("mean") is not None:
        given = "auto"
    if given is None:
        return None
    n_params = as_count_or_auto(given, "n_params")
    return None if n_params == "auto" and not FORMS[form].needs_n_params else n_params


def notes_of(parts: Mapping[str, Any]) -> list[str]:
    """What was decided in reading these parts, for the log."""
    models = models_of(parts["prediction"], parts["templates"])
    from_models = [note for model in models for note in model.notes]
    return [*parts["dataset"].measurement.notes, *from_models]


def load_likelihood(block: Options | None = None, /, **options: Any) -> Likelihood:
    """Build a likelihood from the options of a YAML block, without Cobaya.

    Parameters
    ----------
    block : mapping
        One likelihood's options, as in a run file. Its ``class`` is one of ours that holds its
        own data, such as ``covlike_cobaya.MatchingPrior``. ``n_params: auto`` counts the
        parameters that the model requires.
    **options
        Further options, which take the place of those in ``block``.

    Raises
    ------
    InputError
        For bad input. Doubts about it are issued as warnings.

    Examples
    --------
    >>> block = {"class": "covlike_cobaya.Gaussian", "data": [1, 2], "covariance": [[1, 0], [0, 4]]}
    >>> load_likelihood(block, model="lambda a: [a, a]").log_like({"a": 1})
    -0.125
    """
    options = {**(block or {}), **options}
    name = options.get("class")
    name = name.removeprefix("covlike_cobaya.") if isinstance(name, str) else name
    kind = KINDS[as_choice(name, "class", KINDS)]
    options = as_mapping(options, name or "", (*kind.options, *kind.refused, *_COBAYAS))
    try:
        parts = read_parts(kind, options)
        if parts["prediction"] is None:  # a block with mean needs input_params: this says so
            parts["prediction"] = measured_values((), parts["dataset"].measurement)
        notes = notes_of(parts)
        if parts["n_params"] == "auto":
            parts["n_params"] = _count_parameters(parts)
            notes.append(f"n_params: auto counts the model's {parts['n_params']} parameters.")
        like = Likelihood(**parts)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    for note in notes:
        logging.getLogger("covlike_cobaya").info(note)
    for warning in like.warnings:
        warnings.warn(warning, stacklevel=2)
    return like


def _count_parameters(parts: Mapping[str, Any]) -> int:
    """How many parameters the models require. With no sampler, nothing else can tell."""
    models = models_of(parts["prediction"], parts["templates"])
    for model in models:
        # Templates may well take no parameter. A model that names none must take **kwargs.
        takes_unnamed = not model.required and not model.rows
        if model.theory or takes_unnamed:
            raise InputError("n_params: auto cannot count these parameters. Give a number.")
    return len({name for model in models for name in model.required})
