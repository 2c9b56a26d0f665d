"""What `covlike reweight` says about each chain that it writes."""

from dataclasses import dataclass
from pathlib import Path

from covlike_cobaya.commands import report
from covlike_cobaya.diagnostics.reweighting.names import ChainName
from covlike_cobaya.diagnostics.reweighting.result import FormSummary, MomentChange, Reweighting
from covlike_cobaya.likelihoods.switching.stored import Switch
from covlike_cobaya.stats import Form


@dataclass(frozen=True)
class NewChain:
    """A `Reweighting` that has been written. The fields are keys of the command's JSON."""

    #: The new chain's prefix. None if it could not be saved.
    output: str | None
    files: list[Path]
    rows_read: int
    rows_written: int
    rows_used: int
    parameters: dict[str, MomentChange]
    effective_sample_size: dict[str, float]
    likelihood: str
    temperature: float
    tail_index: float
    too_wide: bool
    notes: list[str]
    warnings: list[str]
    from_: FormSummary
    to: FormSummary

    @classmethod
    def of(cls, result: Reweighting, name: ChainName | None) -> "NewChain":
        return cls(
            output=name.prefix if name else None,
            files=name.files_to_write(result.tables) if name else [],
            rows_read=result.rows_read,
            rows_written=result.rows_written,
            rows_used=result.rows_used,
            parameters=result.parameters,
            effective_sample_size=result.effective_sample_size,
            likelihood=result.likelihood,
            temperature=result.temperature,
            tail_index=result.tail_index,
            too_wide=result.too_wide,
            notes=result.notes,
            warnings=result.warnings,
            from_=result.old_form,
            to=result.new_form,
        )


def describe_chain(chain: NewChain, switch: Switch) -> str:
    """The old and the new form, how each parameter moved, and how far to trust that."""
    sizes = report.sizes(n_sims=chain.to.n_sims, n_data=chain.to.n_data, n_params=chain.to.n_params)
    forms = report.lines(
        f"{chain.likelihood}: {sizes}",
        f"  from {_formula(switch.old, chain.from_.logp_offset)}",
        f"  to   {_formula(switch.new, chain.to.logp_offset)}",
    )
    size = chain.effective_sample_size
    sample_size = (
        f"Effective sample size: {size['old']:.0f} before, {size['new']:.0f} after, taking the "
        f"{chain.rows_used} rows after burn-in as independent."
    )
    return report.sections(
        forms,
        _moments_table(chain.parameters),
        report.lines(
            report.statements([sample_size, *chain.notes]),
            f"Wrote {chain.output}, with {chain.rows_written} rows." if chain.output else "",
        ),
        report.warnings(chain.warnings),
    )


def _formula(form: Form, logp_offset: float) -> str:
    text = f"{form.name}: {form.formula}"
    if logp_offset:
        text += f", plus {logp_offset:.8g}"
    return text


def _moments_table(parameters: dict[str, MomentChange]) -> str:
    header = ["parameter", "old mean", "new mean", "old width", "new width", "ratio"]
    rows = []
    for name, change in parameters.items():
        means = f"{change.old_mean:.6g}", f"{change.new_mean:.6g}"
        rows.append([name, *means, change.old_std, change.new_std, change.width_ratio])
    return report.table(header, rows) if rows else ""
