"""`covlike reweight`: move a chain to another form (Sellentin & Heavens 2016, Sec. 4.3)."""

import argparse
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path

from covlike_cobaya.commands import report
from covlike_cobaya.commands.arguments import add_force_argument
from covlike_cobaya.commands.outputs import Outputs
from covlike_cobaya.commands.report import MERGED, Report
from covlike_cobaya.commands.reweight.new_chain import NewChain, describe_chain
from covlike_cobaya.diagnostics.reweighting import Reweighting, read_chain, reweight
from covlike_cobaya.diagnostics.reweighting.importance import BURN_IN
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
    suffixes = {form: _suffix(args.suffix, form, len(forms)) for form in forms}

    # Everything that can be refused comes before the first file is written.
    for suffix in suffixes.values():
        chain.name.post(suffix, args.force)  # A chain knows which files would count as its own.
    outputs = Outputs(args.force)
    outputs.claim_plot(args.plot)
    if args.latex:
        outputs.claim([args.latex])
    shown = [as_choice(name, "--params", chain.sampled) for name in args.params or chain.sampled]
    options = {key: getattr(args, key) for key in _PASSED_ON}
    results = {form: reweight(chain, form, spell=_as_flag, **options) for form in forms}

    comparison_line = _write_comparison(list(results.values()), shown, args, outputs)
    new_chains, texts = {}, []
    for form, result in results.items():
        files = result.write(suffixes[form], args.force)
        new_chains[form] = NewChain.of(result, suffixes[form], files)
        texts.append(describe_chain(new_chains[form], result.switch))
    return Report(
        report.sections(*texts, comparison_line),
        ReweightResult(new_chains[forms[0]], new_chains, args.plot, args.latex),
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


def _write_comparison(
    results: list[Reweighting], names: list[str], args: argparse.Namespace, outputs: Outputs
) -> str:
    """Write --plot and --latex, if they were asked for. Returns the report's line about them."""
    files = [file for file in (args.plot, args.latex) if file]
    if not files:
        return ""
    # GetDist is slow to import.
    from covlike_cobaya.commands.reweight.comparison import comparison_contents

    with redirect_stdout(None):  # GetDist prints remarks on the weights.
        contents = comparison_contents(results, list(dict.fromkeys(names)), args.plot, args.latex)
    outputs.write(contents)
    return f"Wrote {listing(files)}."
