"""Change a chain's columns to those of another form, and sum up what that did."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from covlike_cobaya.commands.reweighting import importance
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.likelihoods.switching.stored import Switch, find_block, types_of
from covlike_cobaya.stats.arrays import Floats


@dataclass(frozen=True)
class Result:
    """The new rows by file number, the columns that differ, and the figures for the report."""

    tables: dict[str, Floats]
    changed: set[str]
    summary: dict[str, Any]


def spell(key: str) -> str:
    """The flag that stands for an option of `Reweighted`."""
    return {"form": "--to", "from_form": "--from"}.get(key, "--" + key.replace("_", "-"))


def reweight(
    info: Mapping[str, Any],
    name: str,
    switch: Switch,
    columns: list[str],
    tables: Mapping[str, Floats],
    skip: float | None,
) -> Result:
    """Apply ``switch`` to the likelihood ``name``. All files share one scale of weights."""
    rows = np.concatenate(list(tables.values()))
    ends = np.cumsum([len(table) for table in tables.values()])
    spans = dict(zip(tables, map(slice, [0, *ends], ends), strict=False))
    column = dict(zip(columns, rows.T, strict=True))  # views: writing to them changes the rows
    block, own = find_block(info, name), f"chi2__{name}"
    weight, sampled = column["weight"].copy(), column["minuslogpost"].copy()
    temperature = importance.temperature_of(sampled, column["minuslogprior"], column["chi2"])
    try:
        chi2 = switch.chi2(column[own], spell)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if switch.recorded:
        _check_plain_chi2(name, chi2, column.get(str(block.get("chi2_param"))), switch)

    cooling = (1 - temperature) * sampled
    change = -2 * switch.log_like(chi2) - column[own]
    groups = {f"chi2__{group}" for group in types_of(block) if group not in info["likelihood"]}
    sums = {own, "chi2"} | (groups & column.keys())
    for key in sums:
        column[key] += change
    column[own][:] = -2 * switch.log_like(chi2)  # a sum would lose a small value's digits
    column["minuslogpost"][:] = column["minuslogprior"] + 0.5 * column["chi2"]
    log_ratio = cooling - 0.5 * change
    with np.errstate(divide="ignore"):
        log_old, log_new = np.log(weight) + cooling, np.log(weight) + log_ratio

    kept, used = _select_rows(spans, sampled, log_new, skip)
    if not weight[used].any():
        raise InputError("every row after burn-in has the weight 0.")
    # The scale is free: keep the total weight, as far as that cannot overflow.
    shift = special.logsumexp(log_new[used]) - np.log(weight[used].sum())
    column["weight"][kept] = np.exp(log_new[kept] - max(shift, log_new[kept].max() - 300))

    old, new = (np.exp(log[used] - log[used].max()) for log in (log_old, log_new))
    tail = importance.tail_index(weight[used], log_ratio[used])
    # A narrower posterior also has uneven weights, but they favour the best fits.
    wider = np.average(chi2[used], weights=new) > np.average(chi2[used], weights=weight[used])
    parameters = _parameters(info, column, used, old, new)
    limit = importance.MOST_GROWTH * np.sqrt(temperature)
    grown = any(p["new_std"] > limit * p["old_std"] > 0 for p in parameters.values())
    summary: dict[str, Any] = {
        "temperature": temperature,
        "rows_read": len(rows),
        "rows_written": int(kept.sum()),
        "rows_used": int(used.sum()),
        "parameters": parameters,
        "effective_sample_size": {
            "old": importance.effective_size(old),
            "new": importance.effective_size(new),
        },
        "tail_index": tail,
        "too_wide": bool(wider and (grown or tail > importance.HEAVY_TAIL)),
    }
    summary["notes"] = _notes(summary, switch, skip)
    summary["warnings"] = [
        *_sampling_warnings(summary),
        *_fit_warnings(switch, float(chi2.min())),
        *_stale_warnings(info, sums),
    ]
    new_tables = {number: rows[span][kept[span]] for number, span in spans.items()}
    return Result(new_tables, {"weight", "minuslogpost", *sums}, summary)


def _check_plain_chi2(name: str, chi2: Floats, stored: Floats | None, switch: Switch) -> None:
    margin = 1e-4 * (1 + abs(switch.old_offset))
    if stored is not None and not np.allclose(chi2, stored, rtol=1e-4, atol=margin):
        raise InputError(
            f"{name}: its logp does not follow from its chi2_param column under {switch.old.name}, "
            "so a subclass seems to add terms to it. Run a new chain under the new form."
        )


def _select_rows(
    spans: Mapping[str, slice], minuslogpost: Floats, log_weight: Floats, skip: float | None
) -> tuple[Any, Any]:
    """Masks of the rows to write, and of those to sum up."""
    kept, used = np.ones((2, len(log_weight)), dtype=bool)
    for number, span in spans.items():
        n_rows = span.stop - span.start
        n_cut = n_burn_in = importance.rows_in(importance.BURN_IN if skip is None else skip, n_rows)
        if n_burn_in >= n_rows:
            raise InputError(f"--skip {skip:g} leaves none of the {n_rows} rows of file {number}.")
        if skip is None:
            n_cut = importance.harmful_start(minuslogpost[span], log_weight[span], n_burn_in)
        kept[span][:n_cut], used[span][:n_burn_in] = False, False
    return kept, used


def _parameters(
    info: Mapping[str, Any], column: Mapping[str, Floats], used: Any, old: Floats, new: Floats
) -> dict[str, dict[str, float]]:
    keys = ("old_mean", "old_std", "new_mean", "new_std")
    return {
        name: dict(zip(keys, sum(importance.moments(values[used], [old, new]), ()), strict=True))
        for name, values in column.items()
        if isinstance(spec := info["params"].get(name), Mapping) and "prior" in spec
    }


def _notes(summary: Mapping[str, Any], switch: Switch, skip: float | None) -> list[str]:
    notes = []
    if not switch.recorded:
        notes.append(
            f"The stored logp was taken to be {switch.old.name} plus a constant of "
            f"{switch.old_offset:.8g}, with no other term."
        )
    if summary["temperature"] != 1:
        notes.append(
            f"The chain had the temperature {summary['temperature']:g}. The figures, old and new, "
            "and the output are at temperature 1."
        )
    n_cut = summary["rows_read"] - summary["rows_written"]
    if skip is None:
        notes.append(
            f"The figures leave out the first {importance.BURN_IN:.0%} of each file. The output "
            "keeps its burn-in: remove it on loading as usual, or here with --skip."
        )
        if n_cut:
            notes.append(
                f"Only {n_cut} rows, on the way in from the starting point, were removed: their "
                "new weights would swamp all others."
            )
    elif n_cut:
        notes.append(f"{n_cut} rows of burn-in were removed; remove no more on loading.")
    return notes


def _sampling_warnings(summary: Mapping[str, Any]) -> list[str]:
    old, new = summary["effective_sample_size"].values()
    if summary["too_wide"]:
        return [
            "the new posterior is too wide for the old samples, which do not reach its tails. "
            "The new widths are probably too small: do not quote them. Run a new chain under the "
            "new form. If the old chain was still burning in, a larger --skip may be enough."
        ]
    if new < 100 and new < 0.5 * old:
        return [
            f"only about {new:.0f} samples carry the new posterior, so its means and widths are "
            "noisy. Run a longer chain, or a new one under the new form."
        ]
    return []


def _fit_warnings(switch: Switch, least: float) -> list[str]:
    """A positive constant hidden in −2 logp shows only as a bad fit."""
    n_data, n_sims = switch.new.n_data, switch.new.n_sims
    if switch.recorded or n_sims is None:
        return []
    # Hotelling's T² (Sellentin & Heavens 2016, Eq. 19); fitting can only lower χ².
    spare = n_sims - n_data
    if special.fdtrc(n_data, spare, least * spare / (n_data * (n_sims - 1))) > 1e-4:
        return []
    return [
        f"the lowest chi-squared, {least:.6g}, is far too high for {n_data} data points. If logp "
        "holds a constant, such as a normalisation, this result is wrong: give the constant as "
        "--logp-offset. Check --n-data too."
    ]


def _stale_warnings(info: Mapping[str, Any], changed: set[str]) -> list[str]:
    stale = [
        name
        for name, spec in info["params"].items()
        if isinstance(spec, Mapping)
        and (changed - {"chi2"}) & set(re.findall(r"\w+", str(spec.get("derived"))))
    ]
    if not stale:
        return []
    return [f"{listing(stale)} was derived from a chi2 column, and keeps its old values."]
