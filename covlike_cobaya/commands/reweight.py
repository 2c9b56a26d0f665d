"""`covlike reweight`: move a chain to another form (Sellentin & Heavens 2016, Sec. 4.3)."""

import argparse
import re
from collections.abc import Mapping
from typing import Any

from covlike_cobaya.commands.report import Report, table
from covlike_cobaya.commands.reweighting.chain_files import (
    ChainName,
    read_info,
    read_samples,
    write_chain,
)
from covlike_cobaya.commands.reweighting.columns import reweight, spell
from covlike_cobaya.commands.reweighting.importance import BURN_IN
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.files import refuse_to_overwrite
from covlike_cobaya.likelihoods.summary import formula
from covlike_cobaya.likelihoods.switching.stored import (
    KEYS,
    Switch,
    find_block,
    plan_switch,
    types_of,
)
from covlike_cobaya.options import as_number
from covlike_cobaya.stats import FORMS, Form


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("chain", metavar="CHAIN", help="the run's output prefix, such as chains/boss")
    add("--likelihood", metavar="NAME", help="its name in the run; needed if there are several")
    add("--to", dest="form", metavar="FORM", required=True, help=f"one of {', '.join(FORMS)}")
    add("--n-params", metavar="N", help="how many parameters these data constrain")
    add("--region-dim", metavar="K", help="for exact_coverage: 1 for error bars, 2 for contours")
    add("--suffix", metavar="S", help="write CHAIN.post.S (default: the new form)")
    add(
        "--skip",
        metavar="X",
        help="burn-in to remove from each file: a fraction, or a number of rows (default: keep "
        f"the rows, and leave {BURN_IN} out of the printed figures)",
    )
    add("--force", action="store_true", help="replace an earlier output")
    add = parser.add_argument_group("if the chain does not record them").add_argument
    add("--from", dest="from_form", metavar="FORM", help="the form it was sampled under")
    add("--n-sims", metavar="N", help="how many simulations made the covariance")
    add("--n-data", metavar="N", help="the number of data points after cuts")
    add("--logp-offset", metavar="C", help="a constant in the likelihood's logp")


def run(args: argparse.Namespace) -> Report:
    source = ChainName.find(args.chain)
    info = read_info(source)
    name = _only_likelihood(info) if args.likelihood is None else args.likelihood
    block = find_block(info, name)
    skip = _skip(args.skip, info)
    try:
        switch = plan_switch(name, block, {key: getattr(args, key) for key in KEYS}, spell)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    suffix = switch.new.name if args.suffix is None else args.suffix
    files = source.sample_files()
    target = _target(source, suffix, args.force)

    needed = ["weight", "minuslogpost", f"chi2__{name}", "chi2", "minuslogprior"]
    columns, tables = read_samples(files.values(), needed)
    result = reweight(info, name, switch, columns, dict(zip(files, tables, strict=True)), skip)
    infos = _new_infos(info, name, switch, source, suffix, skip)
    written = write_chain(target, infos, columns, result.tables, result.changed)
    data = {
        "output": target.prefix,
        "files": written,
        "likelihood": name,
        "from": _form_data(switch.old, switch.old_offset),
        "to": _form_data(switch.new, switch.new_offset),
        **result.summary,
    }
    return Report(_text(data, switch), data)


def _only_likelihood(info: Mapping[str, Any]) -> str:
    if len(names := list(info["likelihood"])) > 1:
        raise InputError(f"choose a likelihood with --likelihood: {listing(names, 30)}.")
    return str(names[0])


def _skip(text: str | None, info: Mapping[str, Any]) -> float | None:
    skip = None if text is None else as_number(text, "--skip")
    if skip is not None and (skip < 0 or (skip > 1 and not skip.is_integer())):
        raise InputError(f"--skip must be a fraction below 1 or a number of rows; got {text}.")
    nested = any(
        name == "polychord" or options.get("sampler_type") == "nested"
        for name, options in _samplers(info).items()
    )
    if nested and skip:
        raise InputError(
            "nested samples have no burn-in, and --skip would bias them. Leave it out."
        )
    return 0 if nested else skip


def _samplers(info: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    blocks = info["sampler"] if isinstance(info.get("sampler"), dict) else {}
    return {name: dict(b) if isinstance(b, dict) else {} for name, b in blocks.items()}


def _target(source: ChainName, suffix: str, force: bool) -> ChainName:
    # With the suffix v1.2, file 2 of the chain with the suffix v1 would count as ours.
    if not re.fullmatch(r"[\w+=-]+(\.[\w+=-]+)*", suffix) or re.search(r"\.\d+$", suffix):
        raise InputError(
            f"--suffix must be a plain word of letters, digits, _ and -; got {suffix!r}."
        )
    target = ChainName(f"{source.prefix}.post.{suffix}")
    taken = target.loadable_files()
    originals = {
        p.resolve() for p in (source.file("updated.yaml"), *source.sample_files().values())
    }
    if linked := [path for path in taken if path.parent.resolve() / path.name in originals]:
        raise InputError(f"the chain itself is a link to {linked[0]}. Choose another --suffix.")
    refuse_to_overwrite(taken, force)
    return target


def _new_infos(
    info: Mapping[str, Any],
    name: str,
    switch: Switch,
    source: ChainName,
    suffix: str,
    skip: float | None,
) -> dict[str, dict[str, Any]]:
    """The two YAML files, as the same step in a post block would leave them."""
    new = switch.new
    block: dict[str, Any] = {
        "class": "covlike_cobaya.Reweighted",
        "form": new.name,
        "n_params": new.n_params,
        "region_dim": new.region_dim,
        "from_form": switch.old.name,
        "n_sims": new.n_sims,
        "n_data": new.n_data,
        "logp_offset": switch.old_offset,
        "type": types_of(find_block(info, name)),
    }
    step = {"remove": {"likelihood": name}, "add": {"likelihood": {name: block}}}
    updated = {
        **info,
        "likelihood": {**info["likelihood"], name: {**block, "version": switch.record()}},
        "output": f"{source.stem}.post.{suffix}",
    }
    if samplers := _samplers(info):  # GetDist reads the temperature here
        cooled = {"temperature": 1}
        updated["sampler"] = {
            k: b | cooled if "temperature" in b else b for k, b in samplers.items()
        }
    post = {"suffix": suffix, "skip": skip or 0, **step}
    return {"updated": updated, "input": {**info, "output": source.stem or ".", "post": post}}


def _form_data(form: Form, offset: float) -> dict[str, Any]:
    keys = ("n_sims", "n_data", "n_params", "region_dim")
    return {"form": form.name, **{key: getattr(form, key) for key in keys}, "logp_offset": offset}


def _text(data: Mapping[str, Any], switch: Switch) -> str:
    sizes = [f"{k} = {v}" for k, v in data["to"].items() if k.startswith("n_") and v is not None]
    lines = [f"{data['likelihood']}: {', '.join(sizes)}"]
    for key, form in [("from", switch.old), ("to", switch.new)]:
        constant = f", plus {data[key]['logp_offset']:.8g}" if data[key]["logp_offset"] else ""
        lines.append(f"  {key:4} {form.name}: {formula(form)}{constant}")
    rows = [
        [name, f"{p['old_mean']:.6g}", f"{p['new_mean']:.6g}", p["old_std"], p["new_std"], ratio]
        for name, p in data["parameters"].items()
        for ratio in [p["new_std"] / p["old_std"] if p["old_std"] else None]
    ]
    header = ["parameter", "old mean", "new mean", "old width", "new width", "ratio"]
    size = data["effective_sample_size"]
    lines += [
        "",
        table(header, rows),
        "",
        f"Effective sample size: {size['old']:.0f} before, {size['new']:.0f} after, taking the "
        f"{data['rows_used']} rows after burn-in as independent.",
        *data["notes"],
        f"Wrote {data['output']}, with {data['rows_written']} rows.",
        *(f"\nWARNING: {warning}" for warning in data["warnings"]),
    ]
    return "\n".join(lines)
