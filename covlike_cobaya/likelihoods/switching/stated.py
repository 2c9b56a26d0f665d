"""What a likelihood's block in a chain's updated.yaml says about the form it was sampled under.

Only that block is read: no class, data or theory.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.likelihoods.record import EXTRAS, MARK, is_record
from covlike_cobaya.likelihoods.switching.known import facts_of_options
from covlike_cobaya.options import as_number
from covlike_cobaya.stats import FORMS

Block = Mapping[str, Any]

_FORM_OF_CLASS = {spec.class_name: name for name, spec in FORMS.items()}
#: Our classes that have no form to change, each with an option that no other class has.
_CLASSES_WITHOUT_FORM = {
    "HyperparameterMatrix": "datasets",
    "EmulatedCovariance": "emulator",
    "Calibrated": "calibration",
}
#: The extras that may leave logp a function of one χ². If they do, the record has this key.
_RECORD_KEY_OF = {"templates": "n_flat", "covariance_prior": "prior_dof"}


@dataclass(frozen=True)
class Statement:
    """What a block tells about ``from_form``, the sizes and ``logp_offset``."""

    #: What it states. For a chain with our record, this holds the record's other entries too.
    stated: Mapping[str, Any]
    #: What we assume unless the user says otherwise.
    assumed: Mapping[str, Any] = field(default_factory=dict)
    #: Why it does not tell more.
    note: str = ""


def read_statement(name: str, block: Block) -> Statement:
    """Read the block of the likelihood ``name``. Refuse it if its logp is no function of one χ²."""
    # Cobaya looks at external first, and writes true there for a class or function given as an
    # object. With no class, the likelihood's name is its class.
    class_path = "" if block.get("external") else str(block.get("class") or name)
    if class_path.startswith("covlike_cobaya."):
        return Statement(_stated_by_ours(class_path.rpartition(".")[2], block))
    # A subclass of one of ours, or one given as an object, shows by its options.
    telltale_options = {"region_dim", *_CLASSES_WITHOUT_FORM.values()}
    if "chi2_param" in block and not telltale_options.isdisjoint(block):
        return Statement(_stated_by_ours("", block), note="its class is not named in it")
    return _foreign_statement(class_path, block)


def _foreign_statement(class_path: str, block: Block) -> Statement:
    facts = facts_of_options(class_path, block)
    stated: dict[str, Any] = {}
    if facts.hartlap_applied:
        stated = {"from_form": "hartlap", "n_sims": facts.n_sims}
    if not facts.class_is_known:
        return Statement(stated, {"logp_offset": facts.logp_offset}, facts.note)
    # This is one of Cobaya's Gaussians. Its form is only assumed, as the user's cov may hold a
    # factor already.
    stated |= {"n_data": facts.n_data, "logp_offset": facts.logp_offset}
    return Statement(stated, {"from_form": "gaussian"}, facts.note)


def _stated_by_ours(class_name: str, block: Block) -> dict[str, Any]:
    """The chain's record if it belongs to this block, and otherwise what the options say."""
    record = dict(block["version"]) if is_record(block.get("version")) else {}
    if record.get("n_params") is not None:
        record["n_params"] -= record.get("n_flat", 0)  # the option leaves out the flat templates
    # Under Corrected, an option such as templates or normalized is the wrapped likelihood's.
    own_options = {} if "wraps" in block else block
    sizes = _form_and_sizes(class_name, block)
    if own_options.get("resampling"):  # the form then counts patches, not rows
        sizes.pop("n_sims", None)
    if _record_agrees(record, sizes):
        stated = record | sizes | {"from_form": record.get("form")}
    else:
        offset = None if own_options.get("normalized") else 0.0
        stated = sizes | {"from_form": sizes.get("form"), "logp_offset": offset}

    extras = _extras_in(class_name, own_options)
    obstacles = [extra for extra in extras if _RECORD_KEY_OF.get(extra) not in stated]
    # Reweighted carries an earlier record's extras over, but has none of their options.
    if not obstacles and class_name != "Reweighted":
        obstacles = [extra for extra in record.get("extras") or () if extra not in extras]
    if obstacles:
        raise _not_one_chi2(obstacles, release=str(record.get(MARK)))
    return stated


def _form_and_sizes(class_name: str, block: Block) -> dict[str, Any]:
    """The form, and those of its sizes that the options give as numbers."""
    options = {"form": _FORM_OF_CLASS.get(class_name, block.get("form"))}
    options |= {key: block.get(key) for key in ("n_sims", "n_data", "n_params", "region_dim")}
    return {key: value for key, value in options.items() if value not in (None, "auto")}


def _record_agrees(record: Mapping[str, Any], sizes: Mapping[str, Any]) -> bool:
    """Whether the record has a whole form, and is of a run with these options.

    Cobaya's ``post`` writes no record, and keeps any that was pasted in from another run.
    """
    expected = {
        key: value if key == "form" else as_number(value, key) for key, value in sizes.items()
    }
    if "prior_dof" in record:  # under a covariance_prior, the form takes no notice of these
        expected.pop("n_params", None)
        expected.pop("region_dim", None)
    return "logp_offset" in record and all(record.get(key) == expected[key] for key in expected)


def _extras_in(class_name: str, options: Block) -> list[str]:
    """Whatever the options add to a plain form, in the words of a record's ``extras``."""
    extras = [
        name
        for name, option in _CLASSES_WITHOUT_FORM.items()
        if name == class_name or option in options
    ]
    if not extras:
        extras = [option for option in EXTRAS if options.get(option) is not None]
    model = options.get("model")
    if isinstance(model, Mapping) and "emulator" in model:
        extras.append("emulator_error")
    return extras


def _not_one_chi2(extras: list[str], release: str) -> InputError:
    remedy = (
        "Run a new chain, or recompute the likelihood with a post block that removes it and adds "
        "it under the new form."
    )
    if any(extra not in _RECORD_KEY_OF for extra in extras):
        return InputError(
            f"it uses {listing(extras)}, so its logp is not a function of one chi-squared and the "
            f"stored column is not enough. {remedy}"
        )
    if release.startswith("0.1."):
        remedy = (
            "Release 0.1 recorded neither: `cobaya-run RUN.yaml --resume --test` adds them, and "
            f"leaves the samples as they are. If that does not help: {remedy}"
        )
    return InputError(
        f"it uses {listing(extras)}. Only fixed templates with flat priors, and a "
        "covariance_prior, leave logp a function of one chi-squared, and only if the chain's "
        f"record has their numbers. {remedy}"
    )
