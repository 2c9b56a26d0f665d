"""Change a chain's columns to those of another form, and sum up what that did."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from covlike_cobaya.diagnostics.reweighting import importance
from covlike_cobaya.diagnostics.reweighting.chain import Chain, write_chain
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.likelihoods.switching.sizes import Spell
from covlike_cobaya.likelihoods.switching.stored import (
    KEYS,
    Switch,
    find_block,
    plan_switch,
    types_of,
)
from covlike_cobaya.likelihoods.switching.traces import own_corrections
from covlike_cobaya.options import as_mapping, as_number
from covlike_cobaya.stats import goodness_of_fit
from covlike_cobaya.stats.arrays import Floats


class Moments(NamedTuple):
    """A parameter's mean and standard deviation, before and after."""

    old_mean: float
    old_std: float
    new_mean: float
    new_std: float


@dataclass(frozen=True, eq=False, repr=False)
class Reweighting:
    """A chain under another form. `reweight` makes it.

    Attributes
    ----------
    chain : Chain
        The old chain.
    likelihood : str
        The name of the likelihood that was changed.
    switch : Switch
        Its ``old`` and ``new`` are the two `stats.Form`.
    skip : float or None
        The burn-in that was removed.
    tables : dict of arrays
        The new rows of each file, with the old chain's columns.
    changed : set of str
        The columns that differ.
    points : array of shape (n_rows, n_parameters)
        The sampled parameters after burn-in, from which the figures come.
    old_weights, new_weights : arrays of shape (n_rows,)
        Their weights under each form, at temperature 1.
    parameters : dict
        For each sampled parameter: ``old_mean``, ``old_std``, ``new_mean`` and ``new_std``.
    temperature : float
        That of the old chain.
    tail_index : float
        Above 0.5, the new weights have no finite variance.
    too_wide : bool
        Whether the new posterior reaches beyond the old samples. Its widths are then too small.
    notes, warnings : list of str
        Remarks for the user, and reasons to doubt the result.
    """

    chain: Chain
    likelihood: str
    switch: Switch
    skip: float | None
    tables: dict[str, Floats]
    changed: set[str]
    points: Floats
    old_weights: Floats
    new_weights: Floats
    parameters: dict[str, Moments]
    temperature: float
    tail_index: float
    too_wide: bool
    notes: list[str]
    warnings: list[str]

    @property
    def effective_sample_size(self) -> dict[str, float]:
        """(Σw)²/Σw² under "old" and "new", which takes the rows as independent (Kish)."""
        weights = {"old": self.old_weights, "new": self.new_weights}
        return {key: float(w.sum() ** 2 / (w @ w)) for key, w in weights.items()}

    def write(self, suffix: str | None = None, force: bool = False) -> list[Path]:
        """Write the new chain beside the old, as the same step in a post block would.

        Parameters
        ----------
        suffix : str, optional
            It is named OLD.post.SUFFIX. Default: the new form.
        force : bool
            Whether to replace a chain of that name.

        Returns
        -------
        list of Path
        """
        switch, info, name, new = self.switch, self.chain.info, self.likelihood, self.switch.new
        suffix = new.name if suffix is None else suffix
        target = self.chain.name.post(suffix, force)
        block = {
            "class": "covlike_cobaya.Reweighted",
            **{key: switch.record().get(key) for key in KEYS},
            "n_params": new.n_params and new.n_params - switch.n_flat,
            "from_form": switch.old.name,
            "logp_offset": switch.old_offset,
            "type": types_of(find_block(info, name)),
        }
        blocks = {**info["likelihood"], name: {**block, "version": switch.record()}}
        updated = {**info, "likelihood": blocks, "output": target.stem}
        if samplers := self.chain.samplers:  # GetDist reads the temperature here
            updated["sampler"] = {
                k: b | {"temperature": 1} if "temperature" in b else b for k, b in samplers.items()
            }
        step = {"remove": {"likelihood": name}, "add": {"likelihood": {name: block}}}
        post = {"suffix": suffix, "skip": self.skip or 0, **step}
        given = {**info, "output": self.chain.name.stem or ".", "post": post}
        infos = {"updated": updated, "input": given}
        return write_chain(target, infos, self.chain.columns, self.tables, self.changed)


def reweight(
    chain: Chain,
    form: str,
    *,
    likelihood: str | None = None,
    skip: float | str | None = None,
    spell: Spell = str,
    **sizes: Any,
) -> Reweighting:
    """Move one likelihood of a chain to another form, by importance sampling.

    Parameters
    ----------
    chain : Chain
        From `read_chain`. It is not changed.
    form : str
        The new form, such as "matching_prior".
    likelihood : str, optional
        Its name in the run; needed if there are several.
    skip : float, optional
        The burn-in to remove from each file: a fraction, or a number of rows. By default the rows
        stay, and the figures leave out the first 30 %.
    spell : callable, optional
        Turns an argument's name into what messages call it.
    **sizes
        ``n_params`` and ``region_dim`` of the new form; and ``from_form``, ``n_sims``, ``n_data``
        and ``logp_offset`` where the chain does not record them. `Reweighted` has the same options.

    Returns
    -------
    Reweighting
    """
    info, names = chain.info, list(chain.info["likelihood"])
    if likelihood is None and len(names) > 1:
        raise InputError(f"choose a likelihood with {spell('likelihood')}: {listing(names, 30)}.")
    name = str(names[0]) if likelihood is None else likelihood
    block, own, skip = find_block(info, name), f"chi2__{name}", _skip(skip, chain, spell("skip"))
    asked = as_mapping(sizes, "reweight", KEYS) | {"form": form}
    rows = np.concatenate(list(chain.tables.values()))
    column = dict(zip(chain.columns, rows.T, strict=True))  # views: writing changes the rows
    try:
        switch = plan_switch(name, block, asked, spell)
        chain.require(["weight", "minuslogpost", own, "chi2", "minuslogprior"])
        weight, sampled = column["weight"].copy(), column["minuslogpost"].copy()
        temperature = importance.temperature_of(sampled, column["minuslogprior"], column["chi2"])
        chi2 = switch.chi2(column[own], spell)
        plain = column.get(str(block.get("chi2_param")), chi2) if switch.recorded else chi2
        if not np.allclose(chi2, plain, rtol=1e-4, atol=1e-4 * (1 + abs(switch.old_offset))):
            raise InputError(
                f"its stored logp is not what the form {switch.old.name} gives for its chi2_param "
                "column. A subclass seems to add terms to it, which reweighting would get wrong. "
                "Run a new chain under the new form."
            )
    except InputError as error:
        raise InputError(f"{name}: {error}") from None

    values = -2 * switch.log_like(chi2)
    change, cooling = values - column[own], (1 - temperature) * sampled
    groups = {f"chi2__{group}" for group in types_of(block) if group not in names} & column.keys()
    for key in ("chi2", *groups):
        column[key] += change
    column[own][:] = values
    column["minuslogpost"][:] = column["minuslogprior"] + 0.5 * column["chi2"]
    log_ratio = cooling - 0.5 * change
    with np.errstate(divide="ignore"):
        log_old, log_new = np.log(weight) + cooling, np.log(weight) + log_ratio

    ends = np.cumsum([len(table) for table in chain.tables.values()])
    spans = dict(zip(chain.tables, map(slice, [0, *ends], ends), strict=False))
    kept, used = importance.select_rows(spans, sampled, log_new, skip)
    if not weight[used].any():
        raise InputError("every row after burn-in has the weight 0.")
    # All files share one free scale: keep the total weight, as far as that cannot overflow.
    shift = special.logsumexp(log_new[used]) - np.log(weight[used].sum())
    column["weight"][kept] = np.exp(log_new[kept] - max(shift, log_new[kept].max() - 300))

    old, new = (np.exp(log[used] - log[used].max()) for log in (log_old, log_new))
    points = rows[np.ix_(used, [chain.columns.index(p) for p in chain.sampled])]
    parameters = {
        p: Moments(*_moments(x, old), *_moments(x, new))
        for p, x in zip(chain.sampled, points.T, strict=True)
    }
    tail = importance.tail_index(weight[used], log_ratio[used])
    # A narrower posterior also has uneven weights, but they favour the best fits.
    wider = np.average(chi2[used], weights=new) > np.average(chi2[used], weights=weight[used])
    limit = importance.MOST_GROWTH * np.sqrt(temperature)
    grown = any(p.new_std > limit * p.old_std > 0 for p in parameters.values())
    result = Reweighting(
        chain, name, switch, skip,
        {number: rows[span][kept[span]] for number, span in spans.items()},
        {"weight", "minuslogpost", "chi2", own, *groups},
        points, old, new, parameters, temperature, tail,
        too_wide=bool(wider and (grown or tail > importance.HEAVY_TAIL)),
        notes=_notes(switch, temperature, skip, int((~kept).sum())),
        warnings=[],
    )  # fmt: skip
    result.warnings.extend(_warnings(result, float(chi2.min()), {own, *groups}, spell))
    return result


def _skip(given: float | str | None, chain: Chain, what: str) -> float | None:
    skip = None if given is None else as_number(given, what)
    if skip is not None and (skip < 0 or (skip > 1 and not skip.is_integer())):
        raise InputError(f"{what} must be a fraction below 1 or a number of rows; got {given}.")
    kinds = {*chain.samplers, *(block.get("sampler_type") for block in chain.samplers.values())}
    if (nested := kinds & {"polychord", "nested"}) and skip:
        raise InputError(f"nested samples have no burn-in, and {what} would bias them. Omit it.")
    return 0 if nested else skip


def _moments(values: Floats, weights: Floats) -> tuple[float, float]:
    mean = float(np.average(values, weights=weights))
    return mean, math.sqrt(np.average((values - mean) ** 2, weights=weights))


def _notes(switch: Switch, temperature: float, skip: float | None, n_cut: int) -> list[str]:
    applies = {
        f"The stored logp was taken to be {switch.old.name} plus a constant of "
        f"{switch.old_offset:.8g}, with no other term.": not switch.recorded,
        f"The chain had the temperature {temperature:g}. The figures, old and new, and the output "
        "are at temperature 1.": temperature != 1,
        f"The figures leave out the first {importance.BURN_IN:.0%} of each file. The output keeps "
        "its burn-in: remove it on loading as usual, or here with --skip.": skip is None,
        f"Only {n_cut} rows were removed, from the walk between the starting point and the peak. "
        "Their new weights would swamp all others.": n_cut and skip is None,
        f"{n_cut} rows of burn-in were removed; remove no more on loading.": n_cut and skip,
    }
    return [*switch.notes, *filter(applies.get, applies)]


def _warnings(result: Reweighting, least: float, sums: set[str], spell: Spell) -> list[str]:
    switch, (old, new) = result.switch, result.effective_sample_size.values()
    n_data, n_sims = switch.new.n_data, switch.new.n_sims
    # A constant hidden in −2 logp shows only as a bad fit; fitting can only lower χ².
    unsure = not switch.recorded and n_sims
    misfit = unsure and goodness_of_fit(least, n_data=n_data, n_sims=n_sims) <= 1e-4
    stale = [
        name
        for name, spec in result.chain.info["params"].items()
        if isinstance(spec, Mapping) and sums & set(re.findall(r"\w+", str(spec.get("derived"))))
    ]
    block = find_block(result.chain.info, result.likelihood)
    trusted = switch.recorded or "chi2_param" in block or switch.old.name != "gaussian"
    twice = [] if trusted else own_corrections(block, factor_settled=False)
    applies = {
        "the new posterior is too wide for the old samples, which do not reach its tails. The new "
        "widths are probably too small: do not quote them. Run a new chain under the new form. If "
        "the old chain was still burning in, a larger --skip may be enough.": result.too_wide,
        f"only about {new:.0f} samples carry the new posterior, so its means and widths are noisy. "
        "Run a longer chain, or a new one.": new < min(100, old / 2) and not result.too_wide,
        f"the lowest chi-squared, {least:.6g}, is far too high for {n_data} data points. If logp "
        "holds a constant, such as a normalisation, this result is wrong: give the constant as "
        f"{spell('logp_offset')}. Check {spell('n_data')} too.": misfit,
        f"{listing(stale)} was derived from a chi2 column, and keeps its old values.": stale,
    }
    twice = [f"{text} Give the form that it really has as {spell('from_form')}." for text in twice]
    return [*filter(applies.get, applies), *twice]
