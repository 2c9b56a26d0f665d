"""`covlike reweight`: move a chain to another form (Sellentin & Heavens 2016, Sec. 4.3)."""

import argparse
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path

from covlike_cobaya.commands import report
from covlike_cobaya.commands.arguments import add_force_argument
from covlike_cobaya.commands.outputs import Claim, FileSet, Outputs
from covlike_cobaya.commands.report import MERGED, Report
from covlike_cobaya.commands.reweight.new_chain import NewChain, describe_chain
from covlike_cobaya.diagnostics.reweighting import Reweighting, read_chain, reweight
from covlike_cobaya.diagnostics.reweighting.importance import BURN_IN
from covlike_cobaya.diagnostics.reweighting.names import ChainName
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.options import as_choice
from covlike_cobaya.stats import FORMS

#: The flags that are passed on as the arguments of `reweight` with the same names.
_PASSED_ON = (
    "likelihood",
    "skip",
    "n_params",
    "region_dim",
    "from_form",
    "n_sims",
    "n_data",
    "logp_offset",
)


@dataclass(frozen=True)
class ReweightResult:
    """What `covlike reweight` reports. The fields are the keys of its JSON."""

    #: The first form's keys also stand at the top, for a script that asks for only one form.
    first: NewChain = field(metadata=MERGED)
    forms: dict[str, NewChain]
    plot: Path | None
    latex: Path | None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "chain", metavar="CHAIN", nargs="?", help="the run's output prefix, such as chains/boss"
    )
    parser.add_argument(
        "--likelihood",
        metavar="NAME",
        help="the likelihood to correct, by its name in the run file; needed only if there are "
        "several",
    )
    parser.add_argument(
        "--to",
        dest="forms",
        metavar="FORM",
        nargs="+",
        required=True,
        help=f"the new form, or several to compare: {', '.join(FORMS)}",
    )
    parser.add_argument(
        "--n-params",
        metavar="N",
        help="how many parameters these data constrain, without any templates (default: as in the "
        "chain)",
    )
    parser.add_argument(
        "--region-dim",
        metavar="K",
        help="for exact_coverage: 1 makes single error bars exact, and 2 makes contours exact",
    )
    parser.add_argument(
        "--suffix",
        metavar="S",
        help="name the new chain CHAIN.post.S (default: S is the form's name). With several "
        "forms, each gets CHAIN.post.S_FORM",
    )
    parser.add_argument(
        "--skip",
        metavar="X",
        help="burn-in to remove from each file: a fraction, or a number of rows (default: keep "
        f"the rows, and leave {BURN_IN} out of the printed figures)",
    )
    parser.add_argument(
        "--plot",
        metavar="FILE",
        type=Path,
        help="draw every form's contours in one triangle plot (.png, .pdf or .svg)",
    )
    parser.add_argument(
        "--latex",
        metavar="FILE",
        type=Path,
        help="write every form's means and 68%% limits as a LaTeX table",
    )
    parser.add_argument(
        "--params",
        metavar="NAME",
        nargs="+",
        help="the parameters to show in the plot and the LaTeX table (default: all that were "
        "sampled)",
    )
    add_force_argument(parser, "replace an earlier output, and all its files")
    _add_foreign_chain_arguments(parser)


def _add_foreign_chain_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("needed only for a chain that was not made with this package")
    group.add_argument(
        "--from",
        dest="from_form",
        metavar="FORM",
        help="the form that the chain was sampled under: gaussian if it had no correction, "
        "hartlap if it had Hartlap's factor",
    )
    group.add_argument("--n-sims", metavar="N", help="how many simulations made the covariance")
    group.add_argument("--n-data", metavar="N", help="the number of data points after cuts")
    group.add_argument(
        "--logp-offset",
        metavar="C",
        help="the constant C, if the likelihood's logp was -chi2/2 + C (default: 0; it is worked "
        "out for Cobaya's gaussian, and you must give it for SOLikeT)",
    )


def run(args: argparse.Namespace) -> Report:
    prefix, forms = _chain_and_forms(args)
    chain = read_chain(prefix)
    outputs = Outputs(args.force)
    claims = {
        form: _claim_chain(chain.name, _suffix(args.suffix, form, len(forms)), outputs)
        for form in forms
    }
    outputs.claim_plot(args.plot)
    table_claim = outputs.claim_set(FileSet(args.latex)) if args.latex else None
    shown = [as_choice(name, "--params", chain.sampled) for name in args.params or chain.sampled]
    options = {key: getattr(args, key) for key in _PASSED_ON}
    results = {form: reweight(chain, form, spell=_as_flag, **options) for form in forms}

    new_chains, texts = {}, []
    for form, result in results.items():
        new_chains[form] = NewChain.of(result, _save_chain(result, claims[form], outputs))
        texts.append(describe_chain(new_chains[form], result.switch))
    plot, latex = None, None
    if args.plot or args.latex:
        plot, latex = _save_comparison(list(results.values()), shown, table_claim, outputs)
    if plot or latex:
        texts.append(f"Wrote {listing(file for file in (plot, latex) if file)}.")
    return Report(
        report.sections(*texts),
        ReweightResult(new_chains[forms[0]], new_chains, plot, latex),
        outputs.errors,
    )


def _chain_and_forms(args: argparse.Namespace) -> tuple[str, list[str]]:
    """The chain's prefix, and each new form once."""
    prefix, words = args.chain, args.forms
    if not prefix:
        # In `--to FORM CHAIN`, the parser takes the chain for one more form.
        *words, prefix = args.forms
        if not words or prefix in FORMS:
            raise InputError("name the chain, as in `covlike reweight chains/boss --to hartlap`.")
    forms = [as_choice(word, "--to", FORMS) for word in words]
    return prefix, list(dict.fromkeys(forms))


def _suffix(given: str | None, form: str, n_forms: int) -> str:
    if given is None:
        return form
    return given if n_forms == 1 else f"{given}_{form}"


def _as_flag(argument: str) -> str:
    """The flag that stands for an argument of `reweight`, so that its messages name the flag."""
    renamed = {"form": "--to", "from_form": "--from"}
    return renamed.get(argument, "--" + argument.replace("_", "-"))


def _claim_chain(old: ChainName, suffix: str, outputs: Outputs) -> Claim:
    """Claim a new chain. The name of its set of files is its prefix, OLD.post.SUFFIX."""
    old.post(suffix, outputs.force)  # This refuses a suffix that would harm the old chain.
    numbers = list(old.sample_files())

    def files_of(name: Path) -> list[Path]:
        new = old.with_suffix(_suffix_of(name, old))
        return list(dict.fromkeys([*new.loadable_files(), *new.files_to_write(numbers)]))

    name = Path(old.with_suffix(suffix).prefix)
    return outputs.claim_set(FileSet(name, files_of, pattern="{0}{2}-{1}"))


def _save_chain(result: Reweighting, claim: Claim, outputs: Outputs) -> ChainName | None:
    old = result.chain.name
    saved = outputs.save(claim, lambda name: result.contents(_suffix_of(name, old)))
    return None if saved is None else old.with_suffix(_suffix_of(saved, old))


def _suffix_of(name: Path, old: ChainName) -> str:
    return name.name.removeprefix(f"{old.stem}.post.")


def _save_comparison(
    results: list[Reweighting], shown: list[str], table_claim: Claim | None, outputs: Outputs
) -> tuple[Path | None, Path | None]:
    """The files of --plot and --latex, each None if it was not asked for or not saved."""
    # GetDist is slow to import.
    from covlike_cobaya.commands.reweight.comparison import comparison_table, draw_comparison

    names, table = list(dict.fromkeys(shown)), None
    with redirect_stdout(None):  # GetDist prints remarks on the weights.
        if table_claim is not None:
            table = outputs.save(table_claim, lambda file: {file: comparison_table(results, names)})
        plot = outputs.write_plot(lambda: draw_comparison(results, names), bbox_inches="tight")
    return plot.file, table
