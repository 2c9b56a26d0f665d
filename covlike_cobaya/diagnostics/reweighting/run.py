"""Change a chain's columns and weights to those of another form."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from covlike_cobaya.diagnostics.reweighting import importance, remarks
from covlike_cobaya.diagnostics.reweighting.chain import Chain
from covlike_cobaya.diagnostics.reweighting.result import MomentChange, Reweighting
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.likelihoods.switching.sizes import Spell
from covlike_cobaya.likelihoods.switching.stored import (
    KEYS,
    Switch,
    find_block,
    plan_switch,
    types_of,
)
from covlike_cobaya.options import as_mapping, as_number
from covlike_cobaya.stats.arrays import Floats, Mask
from covlike_cobaya.stats.periodic import circular_mean, nearest_to

#: A chain's columns by name. Each holds the rows of all its files, one file after another.
Columns = Mapping[str, Floats]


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
    """
    name = _choose_likelihood(chain, likelihood, spell)
    block = find_block(chain.info, name)
    skip = _read_skip(skip, chain, spell("skip"))
    asked = as_mapping(sizes, "reweight", KEYS) | {"form": form}
    rows = np.concatenate(list(chain.tables.values()))
    old = dict(zip(chain.columns, rows.T, strict=True))
    own_column = f"chi2__{name}"
    try:
        switch = plan_switch(name, block, asked, spell)
        chain.require(["weight", "minuslogpost", own_column, "chi2", "minuslogprior"])
        temperature = importance.temperature_of(
            old["minuslogpost"], old["minuslogprior"], old["chi2"]
        )
        chi2 = switch.chi2(old[own_column], spell)
        _check_against_chi2_param(chi2, old, block, switch)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None

    type_columns = _type_columns(chain, block)
    new = _change_columns(old, own_column, type_columns, -2 * switch.log_like(chi2))
    weights = importance.weigh_rows(
        weight=old["weight"],
        minuslogpost=old["minuslogpost"],
        log_like_change=-0.5 * (new[own_column] - old[own_column]),
        temperature=temperature,
        files=_rows_of_each_file(chain),
        skip=skip,
    )
    new["weight"] = weights.column

    used = weights.used
    points = _sampled_values(chain, rows[used], weights.old)
    parameters = {
        param: MomentChange(*_moments(values, weights.old), *_moments(values, weights.new))
        for param, values in zip(chain.sampled, points.T, strict=True)
    }
    # A narrower posterior has uneven weights too, but they favour the best fits.
    old_mean_chi2 = np.average(chi2[used], weights=old["weight"][used])
    is_wider = bool(np.average(chi2[used], weights=weights.new) > old_mean_chi2)
    ratios = [change.width_ratio for change in parameters.values() if change.width_ratio]
    result = Reweighting(
        chain=chain,
        likelihood=name,
        switch=switch,
        skip=skip,
        tables=_new_tables(chain, new, weights.kept),
        changed=set(new),
        points=points,
        old_weights=weights.old,
        new_weights=weights.new,
        parameters=parameters,
        temperature=temperature,
        tail_index=weights.tail_index,
        too_wide=is_wider and importance.outgrows_samples(ratios, weights.tail_index, temperature),
        notes=[],
        warnings=[],
    )
    warnings = remarks.warnings_on(result, float(chi2.min()), {own_column, *type_columns}, spell)
    return dataclasses.replace(result, notes=remarks.notes_on(result), warnings=warnings)


def _choose_likelihood(chain: Chain, given: str | None, spell: Spell) -> str:
    if given is not None:
        return given
    names = list(chain.info["likelihood"])
    if len(names) > 1:
        raise InputError(f"choose a likelihood with {spell('likelihood')}: {listing(names, 30)}.")
    return str(names[0])


def _read_skip(given: float | str | None, chain: Chain, what: str) -> float | None:
    """The burn-in to remove. Nested samples have none, so for them it is 0 and never None."""
    skip = None if given is None else as_number(given, what)
    if skip is not None and (skip < 0 or (skip > 1 and not skip.is_integer())):
        raise InputError(f"{what} must be a fraction below 1 or a number of rows; got {given}.")
    samplers = {*chain.samplers, *(block.get("sampler_type") for block in chain.samplers.values())}
    if samplers.isdisjoint({"polychord", "nested"}):
        return skip
    if skip:
        raise InputError(f"nested samples have no burn-in, and {what} would bias them. Omit it.")
    return 0


def _check_against_chi2_param(
    chi2: Floats, columns: Columns, block: Mapping[str, Any], switch: Switch
) -> None:
    """If the chain also stores the plain χ², refuse unless the stored logp gave the same one."""
    stored = columns.get(str(block.get("chi2_param")))
    if stored is None or not switch.recorded:
        return
    if not np.allclose(chi2, stored, rtol=1e-4, atol=1e-4 * (1 + abs(switch.old_offset))):
        raise InputError(
            f"its stored logp is not what the form {switch.old.name} gives for its chi2_param "
            "column. A subclass seems to add terms to it, which reweighting would get wrong. "
            "Run a new chain under the new form."
        )


def _type_columns(chain: Chain, block: Mapping[str, Any]) -> set[str]:
    """The chi2__<type> columns, in which Cobaya sums this likelihood with others of its type."""
    # If a type has the name of a likelihood, the column is that likelihood's own.
    types = [name for name in types_of(block) if name not in chain.info["likelihood"]]
    return {f"chi2__{name}" for name in types}.intersection(chain.columns)


def _change_columns(
    old: Columns, own_column: str, type_columns: Collection[str], new_values: Floats
) -> dict[str, Floats]:
    """The likelihood's column with its ``new_values``, and every sum that it is a term of."""
    change = new_values - old[own_column]
    new: dict[str, Floats] = {name: old[name] + change for name in ("chi2", *type_columns)}
    new[own_column] = new_values
    new["minuslogpost"] = old["minuslogprior"] + 0.5 * new["chi2"]
    return new


def _rows_of_each_file(chain: Chain) -> dict[str, slice]:
    """Where each file's rows lie once the files are joined, by the file's number."""
    rows, start = {}, 0
    for number, table in chain.tables.items():
        rows[number] = slice(start, start + len(table))
        start += len(table)
    return rows


def _new_tables(chain: Chain, new: Columns, kept: Mask) -> dict[str, Floats]:
    """The kept rows of each file, with the new columns in place of the old."""
    tables = {}
    for number, rows in _rows_of_each_file(chain).items():
        table = chain.tables[number][kept[rows]]  # a mask makes a copy
        for name, values in new.items():
            table[:, chain.columns.index(name)] = values[rows][kept[rows]]
        tables[number] = table
    return tables


def _sampled_values(chain: Chain, rows: Floats, weights: Floats) -> Floats:
    """The sampled parameters' columns. A periodic one has its seam moved away from its peak."""
    points = rows[:, [chain.columns.index(name) for name in chain.sampled]]
    for name, values in zip(chain.sampled, points.T, strict=True):
        if period := chain.period(name):
            middle = sum(chain.bounds(name)) / 2
            peak = nearest_to(middle, circular_mean(values, weights, period), period)
            values[:] = nearest_to(peak, values, period)
    return points


def _moments(values: Floats, weights: Floats) -> tuple[float, float]:
    """The weighted mean and standard deviation."""
    mean = float(np.average(values, weights=weights))
    variance = np.average((values - mean) ** 2, weights=weights)
    return mean, float(np.sqrt(variance))
