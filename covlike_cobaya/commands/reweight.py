"""`covlike reweight`: move a chain to another form (Sellentin & Heavens 2016, Sec. 4.3)."""

import argparse
from contextlib import redirect_stdout
from pathlib import Path

from covlike_cobaya.commands.plotting import check_plot_name
from covlike_cobaya.commands.report import Report, table
from covlike_cobaya.diagnostics.reweighting import Reweighting, read_chain, reweight
from covlike_cobaya.diagnostics.reweighting.importance import BURN_IN
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.files import check_writable, refuse_to_overwrite
from covlike_cobaya.likelihoods.summary import formula
from covlike_cobaya.likelihoods.switching.stored import KEYS
from covlike_cobaya.options import as_choice
from covlike_cobaya.stats import FORMS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("chain", metavar="CHAIN", nargs="?", help="the run's output prefix, such as chains/boss")
    add(
        "--likelihood",
        metavar="NAME",
        help="the likelihood to correct, by its name in the run file; needed only if there are "
        "several",
    )
    forms = f"the new form, or several to compare: {', '.join(FORMS)}"
    add("--to", dest="forms", metavar="FORM", nargs="+", required=True, help=forms)
    add(
        "--n-params",
        metavar="N",
        help="how many parameters these data constrain, without any templates (default: as in the "
        "chain)",
    )
    add(
        "--region-dim",
        metavar="K",
        help="for exact_coverage: 1 makes single error bars exact, and 2 makes contours exact",
    )
    add(
        "--suffix",
        metavar="S",
        help="name the new chain CHAIN.post.S (default: S is the form's name). With several "
        "forms, each gets CHAIN.post.S_FORM",
    )
    add(
        "--skip",
        metavar="X",
        help="burn-in to remove from each file: a fraction, or a number of rows (default: keep "
        f"the rows, and leave {BURN_IN} out of the printed figures)",
    )
    add(
        "--plot",
        metavar="FILE",
        type=Path,
        help="draw every form's contours in one triangle plot (.png, .pdf or .svg)",
    )
    add(
        "--latex",
        metavar="FILE",
        type=Path,
        help="write every form's means and 68%% limits as a LaTeX table",
    )
    add(
        "--params",
        metavar="NAME",
        nargs="+",
        help="the parameters to show in the plot and the LaTeX table (default: all that were "
        "sampled)",
    )
    add("--force", action="store_true", help="replace an earlier output, and all its files")
    add = parser.add_argument_group(
        "needed only for a chain that was not made with this package"
    ).add_argument
    add(
        "--from",
        dest="from_form",
        metavar="FORM",
        help="the form that the chain was sampled under: gaussian if it had no correction, "
        "hartlap if it had Hartlap's factor",
    )
    add("--n-sims", metavar="N", help="how many simulations made the covariance")
    add("--n-data", metavar="N", help="the number of data points after cuts")
    add(
        "--logp-offset",
        metavar="C",
        help="the constant C, if the likelihood's logp was -chi2/2 + C (default: 0; it is worked "
        "out for Cobaya's gaussian, and you must give it for SOLikeT)",
    )


def run(args: argparse.Namespace) -> Report:
    *forms, prefix = [*args.forms, args.chain] if args.chain else args.forms  # --to FORM CHAIN
    if not forms or (not args.chain and prefix in FORMS):
        raise InputError("name the chain, as in `covlike reweight chains/boss --to hartlap`.")
    forms = list(dict.fromkeys(as_choice(form, "--to", FORMS) for form in forms))
    chain, given = read_chain(prefix), [] if args.suffix is None else [args.suffix]
    suffixes = given if given and len(forms) == 1 else ["_".join([*given, form]) for form in forms]
    # Everything that can be refused comes before the first file is written.
    for suffix in suffixes:
        chain.name.post(suffix, args.force)
    extras = [path for path in (args.plot, args.latex) if path]
    refuse_to_overwrite(extras, args.force)
    for path in extras:
        check_writable(path)
    if args.plot:
        check_plot_name(args.plot)
    names = [as_choice(name, "--params", chain.sampled) for name in args.params or chain.sampled]
    options = {key: getattr(args, key) for key in (*KEYS[1:], "likelihood", "skip")}
    results = [reweight(chain, form, spell=_flag, **options) for form in forms]
    if extras:
        from covlike_cobaya.commands.reweight_plot import compare  # GetDist is slow to import

        with redirect_stdout(None):  # it prints remarks on the weights
            compare(results, list(dict.fromkeys(names)), args.plot, args.latex)
    reports = [_write(*pair, args.force) for pair in zip(results, suffixes, strict=True)]
    text = "\n\n".join([*(r.text for r in reports), *[f"Wrote {listing(extras)}."] * bool(extras)])
    each = {form: report.data for form, report in zip(forms, reports, strict=True)}
    return Report(text, {**reports[0].data, "forms": each, "plot": args.plot, "latex": args.latex})


def _flag(key: str) -> str:
    return {"form": "--to", "from_form": "--from"}.get(key, "--" + key.replace("_", "-"))


def _write(result: Reweighting, suffix: str, force: bool) -> Report:
    """Write the new chain, and say what changed."""
    switch, size = result.switch, result.effective_sample_size
    data = {
        "output": f"{result.chain.name.prefix}.post.{suffix}",
        "files": result.write(suffix, force),
        "rows_read": sum(map(len, result.chain.tables.values())),
        "rows_written": sum(map(len, result.tables.values())),
        "rows_used": len(result.points),
        "parameters": {name: moments._asdict() for name, moments in result.parameters.items()},
        "effective_sample_size": size,
    }
    for key in ("likelihood", "temperature", "tail_index", "too_wide", "notes", "warnings"):
        data[key] = getattr(result, key)
    keys = ("n_sims", "n_data", "n_params", "region_dim")
    sizes = [f"{key} = {value}" for key in keys[:3] if (value := getattr(switch.new, key))]
    lines = [f"{result.likelihood}: {', '.join(sizes)}"]
    ends = ("from", switch.old, switch.old_offset), ("to", switch.new, switch.new_offset)
    for key, form, offset in ends:
        data[key] = {
            "form": form.name,
            **{k: getattr(form, k) for k in keys},
            "logp_offset": offset,
        }
        lines.append(
            f"  {key:4} {form.name}: {formula(form)}" + f", plus {offset:.8g}" * bool(offset)
        )
    rows = [
        [name, f"{mean:.6g}", f"{new_mean:.6g}", std, new_std, new_std / std if std else None]
        for name, (mean, std, new_mean, new_std) in result.parameters.items()
    ]
    lines += [
        "",
        table(["parameter", "old mean", "new mean", "old width", "new width", "ratio"], rows),
        "",
        f"Effective sample size: {size['old']:.0f} before, {size['new']:.0f} after, taking the "
        f"{data['rows_used']} rows after burn-in as independent.",
        *result.notes,
        f"Wrote {data['output']}, with {data['rows_written']} rows.",
        *(f"\nWARNING: {warning}" for warning in result.warnings),
    ]
    return Report("\n".join(lines), data)
