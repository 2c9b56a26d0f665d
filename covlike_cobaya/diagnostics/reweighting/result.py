"""A chain under another form: what changed, and how it is written."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from covlike_cobaya.diagnostics.reweighting.chain import Chain, chain_contents
from covlike_cobaya.files import Content, stamps, write_files
from covlike_cobaya.likelihoods.switching.stored import Switch, find_block, types_of
from covlike_cobaya.stats import Form
from covlike_cobaya.stats.arrays import Floats


class MomentChange(NamedTuple):
    """A parameter's mean and standard deviation, before and after."""

    old_mean: float
    old_std: float
    new_mean: float
    new_std: float

    @property
    def width_ratio(self) -> float | None:
        """The new standard deviation over the old; None if the parameter never moved."""
        return self.new_std / self.old_std if self.old_std else None


@dataclass(frozen=True)
class FormSummary:
    """A form's name and sizes, and the constant that a chain's logp holds beside it."""

    form: str
    n_sims: int | None
    n_data: int
    n_params: int | None
    region_dim: int
    logp_offset: float

    @classmethod
    def of(cls, form: Form, logp_offset: float) -> "FormSummary":
        """The summary of logp = ``form.log_like(χ²) + logp_offset``."""
        return cls(form.name, form.n_sims, form.n_data, form.n_params, form.region_dim, logp_offset)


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
    parameters: dict[str, MomentChange]
    temperature: float
    tail_index: float
    too_wide: bool
    notes: list[str]
    warnings: list[str]

    @property
    def old_form(self) -> FormSummary:
        """The form that the chain was sampled under."""
        return FormSummary.of(self.switch.old, self.switch.old_offset)

    @property
    def new_form(self) -> FormSummary:
        """The form that it was moved to."""
        return FormSummary.of(self.switch.new, self.switch.new_offset)

    @property
    def rows_read(self) -> int:
        """The number of rows in all files of the old chain."""
        return sum(len(table) for table in self.chain.tables.values())

    @property
    def rows_written(self) -> int:
        """The number of rows in all files of the new chain."""
        return sum(len(table) for table in self.tables.values())

    @property
    def rows_used(self) -> int:
        """The number of rows after burn-in, from which the figures come."""
        return len(self.points)

    @property
    def effective_sample_size(self) -> dict[str, float]:
        """(Σw)²/Σw² under "old" and "new", which takes the rows as independent (Kish)."""
        return {"old": _kish_size(self.old_weights), "new": _kish_size(self.new_weights)}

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
            The files that were written.
        """
        if suffix is None:
            suffix = self.switch.new.name
        target = self.chain.name.post(suffix, force)
        earlier = stamps(target.loadable_files()) if force else {}
        write_files(self.contents(suffix), replacing=earlier)
        return target.files_to_write(self.tables)

    def contents(self, suffix: str) -> dict[Path, Content]:
        """What `write` puts in each file.

        Parameters
        ----------
        suffix : str
            As for `write`.
        """
        target = self.chain.name.with_suffix(suffix)
        return chain_contents(
            target,
            updated_info=self._updated_yaml(target.stem),
            input_info=self._input_yaml(suffix),
            columns=self.chain.columns,
            tables=self.tables,
            changed=self.changed,
        )

    def _reweighted_block(self) -> dict[str, Any]:
        """The options with which the class `Reweighted` takes this same step."""
        switch, new = self.switch, self.switch.new
        n_params = new.n_params
        if n_params:
            n_params -= switch.n_flat  # the option leaves out the templates that the form counts
        return {
            "class": "covlike_cobaya.Reweighted",
            "form": new.name,
            "n_params": n_params,
            "region_dim": new.region_dim,
            "from_form": switch.old.name,
            "n_sims": new.n_sims,
            "n_data": new.n_data,
            "logp_offset": switch.old_offset,
            "type": types_of(find_block(self.chain.info, self.likelihood)),
        }

    def _updated_yaml(self, output: str) -> dict[str, Any]:
        """The new chain's updated.yaml."""
        info = self.chain.info
        block = {**self._reweighted_block(), "version": self.switch.record()}
        likelihoods = {**info["likelihood"], self.likelihood: block}
        updated = {**info, "likelihood": likelihoods, "output": output}
        samplers = self.chain.samplers
        for name, options in samplers.items():
            if "temperature" in options:  # GetDist reads it here, and would cool the chain again
                samplers[name] = {**options, "temperature": 1}
        if samplers:
            updated["sampler"] = samplers
        return updated

    def _input_yaml(self, suffix: str) -> dict[str, Any]:
        """The new chain's input.yaml: the old run, with a post block that repeats this step."""
        post = {
            "suffix": suffix,
            "skip": self.skip or 0,
            "remove": {"likelihood": self.likelihood},
            "add": {"likelihood": {self.likelihood: self._reweighted_block()}},
        }
        return {**self.chain.info, "output": self.chain.name.stem or ".", "post": post}


def _kish_size(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))
