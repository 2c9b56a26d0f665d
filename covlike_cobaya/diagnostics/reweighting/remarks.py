"""What the user should hear about a reweighting: notes, and reasons to doubt the result."""

import re
from collections.abc import Mapping, Set

from covlike_cobaya.diagnostics.reweighting.importance import BURN_IN
from covlike_cobaya.diagnostics.reweighting.result import Reweighting
from covlike_cobaya.errors import listing
from covlike_cobaya.likelihoods.switching.sizes import Spell
from covlike_cobaya.likelihoods.switching.stored import find_block
from covlike_cobaya.likelihoods.switching.traces import own_corrections
from covlike_cobaya.stats import FORMS, goodness_of_fit


def notes_on(result: Reweighting) -> list[str]:
    """How the chain was read, and which of its rows were left out."""
    switch = result.switch
    notes = list(switch.notes)
    if not switch.recorded:
        notes.append(
            f"The stored logp was taken to be {switch.old.name} plus a constant of "
            f"{switch.old_offset:.8g}, with no other term."
        )
    if result.temperature != 1:
        notes.append(
            f"The chain had the temperature {result.temperature:g}. The figures, old and new, and "
            "the output are at temperature 1."
        )
    n_removed = result.rows_read - result.rows_written
    if result.skip is None:
        notes.append(
            f"The figures leave out the first {BURN_IN:.0%} of each file. The output keeps its "
            "burn-in: remove it on loading as usual, or here with --skip."
        )
        if n_removed:
            notes.append(
                f"Only {n_removed} rows were removed, from the walk between the starting point and "
                "the peak. Their new weights would swamp all others."
            )
    elif n_removed:
        notes.append(f"{n_removed} rows of burn-in were removed; remove no more on loading.")
    return notes


def warnings_on(
    result: Reweighting, lowest_chi2: float, chi2_columns: Set[str], spell: Spell
) -> list[str]:
    """Reasons to doubt the result. ``chi2_columns`` are the chi2__ columns that have changed."""
    return [
        *_too_few_samples(result),
        *_hidden_constant(result, lowest_chi2, spell),
        *_stale_parameters(result, chi2_columns),
        *_corrected_before(result, spell),
    ]


def _too_few_samples(result: Reweighting) -> list[str]:
    if result.too_wide:
        return [
            "the new posterior is too wide for the old samples, which do not reach its tails. The "
            "new widths are probably too small: do not quote them. Run a new chain under the new "
            "form. If the old chain was still burning in, a larger --skip may be enough."
        ]
    size = result.effective_sample_size
    if size["new"] < min(100, size["old"] / 2):
        return [
            f"only about {size['new']:.0f} samples carry the new posterior, so its means and "
            "widths are noisy. Run a longer chain, or a new one."
        ]
    return []


def _hidden_constant(result: Reweighting, lowest_chi2: float, spell: Spell) -> list[str]:
    """A constant hidden in another package's −2 logp shows only as a bad fit."""
    form = result.switch.new
    if result.switch.recorded or form.n_sims is None:
        return []
    # Fitting can only lower χ². We allow for no fitted parameter, so a false alarm is rare.
    if goodness_of_fit(lowest_chi2, n_data=form.n_data, n_sims=form.n_sims) <= 1e-4:
        return [
            f"the lowest chi-squared, {lowest_chi2:.6g}, is far too high for {form.n_data} data "
            "points. If logp holds a constant, such as a normalisation, this result is wrong: give "
            f"the constant as {spell('logp_offset')}. Check {spell('n_data')} too."
        ]
    return []


def _stale_parameters(result: Reweighting, chi2_columns: Set[str]) -> list[str]:
    """We run none of the chain's code, so a parameter derived from a χ² is not computed again."""
    stale = []
    for name, entry in result.chain.info["params"].items():
        if isinstance(entry, Mapping):
            words = re.findall(r"\w+", str(entry.get("derived")))
            if not chi2_columns.isdisjoint(words):
                stale.append(name)
    if not stale:
        return []
    return [f"{listing(stale)} was derived from a chi2 column, and keeps its old values."]


def _corrected_before(result: Reweighting, spell: Spell) -> list[str]:
    """The options of another package's likelihood may show a correction that the user forgot."""
    switch = result.switch
    block = find_block(result.chain.info, result.likelihood)
    is_ours = switch.recorded or "chi2_param" in block
    was_corrected = FORMS[switch.old.name].needs_n_sims
    if is_ours or was_corrected:
        return []
    return [
        f"{warning} Give the form that it really has as {spell('from_form')}."
        for warning in own_corrections(block, factor_settled=False)
    ]
