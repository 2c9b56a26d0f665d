"""`covlike evidence`: ln Z of a run, or the Bayes factor of two."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from cobaya.log import LoggedError

from covlike_cobaya.commands import report
from covlike_cobaya.commands.arguments import add_force_argument, add_jobs_argument
from covlike_cobaya.commands.evidence.samples import claim_root, log_z_contents, sample_contents
from covlike_cobaya.commands.outputs import Claim, Outputs
from covlike_cobaya.commands.report import MERGED, Report
from covlike_cobaya.commands.run_file import load_run
from covlike_cobaya.diagnostics.evidence.constants import Constants, check_comparable
from covlike_cobaya.diagnostics.evidence.nested import import_sampler
from covlike_cobaya.diagnostics.evidence.ratio import BayesFactor
from covlike_cobaya.diagnostics.evidence.sampling import (
    Evidence,
    check_integrable,
    compute_evidence,
)
from covlike_cobaya.diagnostics.evidence.summary import EvidenceSummary, summarize_evidence
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_count


@dataclass(frozen=True)
class RunEvidence:
    """One run's part of an `EvidenceResult`."""

    file: Path
    summary: EvidenceSummary = field(metadata=MERGED)
    #: The start of the names of the files that hold its samples. None if they are not saved.
    samples: Path | None


@dataclass(frozen=True)
class EvidenceResult:
    """What `covlike evidence` reports. The fields are the keys of its JSON."""

    runs: list[RunEvidence]
    seed: int
    #: The rest compare two runs, and are None if there is only one.
    log_bayes_factor: float | None = None
    log_bayes_factor_error: float | None = None
    jeffreys: str | None = None
    #: The run file that the data prefer, if they prefer one.
    favors: Path | None = None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "first", type=Path, metavar="RUN.yaml", help="a Cobaya run file; its sampler is ignored"
    )
    parser.add_argument(
        "second",
        type=Path,
        nargs="?",
        metavar="OTHER.yaml",
        help="a second run of the same data, to compare it with",
    )
    parser.add_argument(
        "--seed", type=int, default=1, help="the sampler's random seed (default: 1)"
    )
    parser.add_argument(
        "--live-points",
        type=int,
        metavar="N",
        help="how many points explore the prior at once. More take longer, but find narrower "
        "peaks and give a smaller error (default: 100 for each parameter, and at least 500)",
    )
    parser.add_argument(
        "--output",
        type=Path,
        action="append",
        metavar="ROOT",
        help="the start of the file names for ln Z and the posterior samples. Give it once for "
        "each run (default: the run's output, followed by .evidence)",
    )
    add_force_argument(parser, "replace samples of the same name")
    add_jobs_argument(parser)


@dataclass(frozen=True)
class _PreparedRun:
    file: Path
    evaluator: Evaluator
    constants: Constants
    claim: Claim


def run(args: argparse.Namespace) -> Report:
    seed = as_count(args.seed, "--seed", minimum=0)
    files = [args.first] if args.second is None else [args.first, args.second]
    if args.output and len(args.output) != len(files):
        raise InputError(
            f"give --output once for each of the {len(files)} run files, or not at all."
        )
    import_sampler()
    outputs = Outputs(args.force)

    evidences, runs = [], []
    with ExitStack() as stack:
        prepared = _prepare_runs(files, args, outputs, stack)
        for each in prepared:
            with _naming(each.file):
                evidence = compute_evidence(each.evaluator, seed, args.live_points, each.file.name)
            summary = summarize_evidence(evidence, each.constants)
            log_z = report.with_error(summary.log_z, summary.log_z_error, decimals=3)
            args.announce(f"{each.file}: ln Z = {log_z}")
            evidences.append(evidence)
            runs.append(RunEvidence(each.file, summary, _save(each, evidence, summary, outputs)))

    if len(runs) == 1:
        return Report(_runs_text(runs), EvidenceResult(runs, seed), outputs.errors)
    ratio = BayesFactor.of(*evidences)
    favored = None if ratio.favors is None else runs[ratio.favors].file
    result = EvidenceResult(runs, seed, ratio.log_k, ratio.error, ratio.strength, favored)
    text = report.sections(_runs_text(runs), _ratio_text(ratio, favored))
    return Report(text, result, outputs.errors)


def _save(
    run: _PreparedRun, evidence: Evidence, summary: EvidenceSummary, outputs: Outputs
) -> Path | None:
    """Save ln Z with the samples and return their root, or failing that save ln Z alone."""

    def log_z(root: Path) -> dict[Path, str]:
        return log_z_contents(root, run.file, summary)

    root = outputs.save(
        run.claim, lambda name: log_z(name) | sample_contents(name, run.evaluator.model, evidence)
    )
    if root is None:
        # It replaces nothing, since it must not stand beside the samples of an earlier run.
        alone = outputs.save(replace(run.claim, replaceable={}), log_z)
        if alone is not None:
            print(f"The samples are not saved, but ln Z is in {alone}.logZ", file=sys.stderr)
    return root


def _prepare_runs(
    files: list[Path], args: argparse.Namespace, outputs: Outputs, stack: ExitStack
) -> list[_PreparedRun]:
    """Load and check every run before any is sampled, so that a broken second one shows at once."""
    prepared: list[_PreparedRun] = []
    for index, file in enumerate(files):
        info = load_run(file)
        claim = claim_root(args.output[index] if args.output else None, file, info, outputs)
        with _naming(file):
            evaluator = stack.enter_context(Evaluator(info, args.jobs))
            check_integrable(evaluator, args.live_points)
            prepared.append(_PreparedRun(file, evaluator, Constants.of(evaluator), claim))
    if len(prepared) == 2:
        check_comparable(prepared[0].constants, prepared[1].constants)
    return prepared


@contextmanager
def _naming(file: Path) -> Iterator[None]:
    """Say which run a refusal is about."""
    try:
        yield
    except (InputError, LoggedError) as error:
        raise InputError(f"{file}: {error}") from error


def _runs_text(runs: list[RunEvidence]) -> str:
    rows, notes = [], []
    for each in runs:
        summary = each.summary
        log_z, error = f"{summary.log_z:.3f}", f"{summary.log_z_error:.3f}"
        rows.append([each.file, log_z, error, summary.n_calls, each.samples])
        notes += [f"{each.file}: {note}" for note in summary.notes]
    header = ["run", "ln Z", "error", "calls", "samples for GetDist"]
    return report.lines(report.table(header, rows), report.statements(notes))


def _ratio_text(ratio: BayesFactor, favored: Path | None) -> str:
    log_k = report.with_error(ratio.log_k, ratio.error, decimals=2)
    if favored is None:
        meaning = "Within the error, neither run is favoured."
    else:
        meaning = f"On the Jeffreys scale, the evidence for {favored} is {ratio.strength}."
    return report.lines(
        f"Bayes factor, first over second: ln K = {log_k} (log10 K = {ratio.log10_k:.2f}).", meaning
    )
