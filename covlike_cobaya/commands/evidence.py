"""`covlike evidence`: ln Z of a run, or the Bayes factor of two."""

import argparse
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cobaya.log import LoggedError

from covlike_cobaya.commands.evidence_files import check_root, default_root, save_samples
from covlike_cobaya.commands.report import Report, table
from covlike_cobaya.commands.run_file import add_jobs_argument, load_run
from covlike_cobaya.core.covariances.calibrated import ONE_FIT_ONLY
from covlike_cobaya.diagnostics.evidence.ratio import (
    BayesFactor,
    Constants,
    check_comparable,
    jeffreys,
)
from covlike_cobaya.diagnostics.evidence.sampling import (
    Evidence,
    check_run,
    compute_evidence,
    import_sampler,
)
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.options import as_count


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("first", type=Path, metavar="RUN.yaml", help="a Cobaya run file; its sampler is ignored")
    add(
        "second",
        type=Path,
        nargs="?",
        metavar="OTHER.yaml",
        help="a second run of the same data, to compare it with",
    )
    add("--seed", type=int, default=1, help="the sampler's random seed (default: 1)")
    add(
        "--live-points",
        type=int,
        metavar="N",
        help="how many points explore the prior at once. More take longer, but find narrower "
        "peaks and give a smaller error (default: 100 for each parameter, and at least 500)",
    )
    add(
        "--output",
        type=Path,
        action="append",
        metavar="ROOT",
        help="the start of the file names for the posterior samples. Give it once for each run "
        "(default: the run's output, followed by .evidence)",
    )
    add("--force", action="store_true", help="replace samples of the same name")
    add_jobs_argument(parser)


@dataclass(frozen=True)
class _Run:
    file: Path
    evaluator: Evaluator
    constants: Constants
    root: Path


def run(args: argparse.Namespace) -> Report:
    seed = as_count(args.seed, "--seed", 0)
    files = [file for file in (args.first, args.second) if file]
    if args.output and len(args.output) != len(files):
        raise InputError(
            f"give --output once for each of the {len(files)} run files, or not at all."
        )
    import_sampler()
    with ExitStack() as stack:
        runs: list[_Run] = []
        for file, root in zip(files, args.output or [None] * len(files), strict=True):
            info, taken = load_run(file), [earlier.root.resolve() for earlier in runs]
            root = root or default_root(file, info, args.force, taken)
            check_root(root, args.force, taken)
            with _about(file):
                evaluator = stack.enter_context(Evaluator(info, args.jobs))
                check_run(evaluator, args.live_points)  # a broken second run should show at once
                runs.append(_Run(file, evaluator, Constants.of(evaluator), root))
        if len(runs) == 2:
            check_comparable(runs[0].constants, runs[1].constants)
        results = []
        for each in runs:
            with _about(each.file):
                found = compute_evidence(each.evaluator, seed, args.live_points, each.file.name)
            save_samples(each.root, each.evaluator.model, found)
            results.append(found)
    return _report(runs, results, seed)


@contextmanager
def _about(file: Path) -> Iterator[None]:
    """Say which run a refusal is about."""
    try:
        yield
    except (InputError, LoggedError) as error:
        raise InputError(f"{file}: {error}") from error


def _entry(each: _Run, evidence: Evidence) -> dict[str, Any]:
    constants, notes = each.constants, []
    if constants.unnormalized:
        notes.append(
            f"ln Z leaves out the normalising constant of {listing(constants.unnormalized)}. Set "
            "normalized: true to include it."
        )
    notes += [
        f"for {name}, {ONE_FIT_ONLY} Remove the option calibration."
        for name, like in constants.calibrated.items()
        if getattr(like.covariance, "one_fit_only", False)
    ]
    if constants.foreign:
        notes.append(
            f"ln Z includes whatever constant {listing(constants.foreign)} adds to its logp, "
            "which this package cannot see."
        )
    if each.evaluator.model.prior.external:
        notes.append(
            "the external priors (the prior block) were normalised: they were divided by "
            f"exp({evidence.log_prior_volume:.3f}), their average over the parameters' own priors."
        )
    if evidence.rejected:
        notes.append(
            f"about {100 * evidence.rejected:.3g}% of the parameters' own priors is rejected. "
            "Points that a likelihood rejects still count as part of the prior, so they lower Z. "
            "Points that an external prior rejects do not."
        )
    return {
        "file": each.file,
        "log_z": evidence.log_z,
        "log_z_error": evidence.log_z_error,
        "normalized": not (constants.unnormalized or constants.foreign),
        "log_prior_volume": evidence.log_prior_volume,
        "n_calls": evidence.n_calls,
        "live_points": evidence.n_live,
        "samples": each.root,
        "notes": notes,
    }


def _report(prepared: list[_Run], results: list[Evidence], seed: int) -> Report:
    runs = list(map(_entry, prepared, results))
    rows = [
        [r["file"], f"{r['log_z']:.3f}", f"{r['log_z_error']:.3f}", r["n_calls"], r["samples"]]
        for r in runs
    ]
    lines = [table(["run", "ln Z", "error", "calls", "samples for GetDist"], rows)]
    lines += [f"{r['file']}: {note}" for r in runs for note in r["notes"]]
    log_k = error = favors = strength = None
    if len(runs) == 2:
        ratio = BayesFactor.of(*results)
        log_k, error, strength = ratio.log_k, ratio.error, jeffreys(ratio.log_k)
        verdict = "Within the error, neither run is favoured."
        if ratio.favors is not None:
            favors = runs[ratio.favors]["file"]
            verdict = f"On the Jeffreys scale, the evidence for {favors} is {strength}."
        lines += [
            f"\nBayes factor, first over second: ln K = {log_k:.2f} +/- {error:.2f} "
            f"(log10 K = {log_k / math.log(10):.2f}).",
            verdict,
        ]
    data = {"log_bayes_factor": log_k, "log_bayes_factor_error": error, "jeffreys": strength}
    return Report("\n".join(lines), {"runs": runs, **data, "favors": favors, "seed": seed})
