"""The ln Z and the samples that `covlike evidence` saves: where they go, and writing them."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml
from cobaya.conventions import get_chi2_label, get_chi2_name
from cobaya.model import Model
from getdist.parampriors import ParamBounds

from covlike_cobaya.commands.outputs import Claim, FileSet, Outputs
from covlike_cobaya.diagnostics.evidence import Evidence
from covlike_cobaya.diagnostics.evidence.summary import EvidenceSummary
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats


class _SampleFiles(NamedTuple):
    """ln Z, and GetDist's files. Their names all start with one *root*, such as chains/fit."""

    log_z: Path
    names: Path
    ranges: Path
    properties: Path
    rows: Path


def _files(root: Path) -> _SampleFiles:
    endings = ".logZ", ".paramnames", ".ranges", ".properties.ini", ".txt"
    return _SampleFiles(*(Path(f"{root}{ending}") for ending in endings))


def claim_root(
    given: Path | None, run_file: Path, info: Mapping[str, Any], outputs: Outputs
) -> Claim:
    """Refuse, before the work, a place where the samples cannot go or would do harm."""
    if given is not None:
        _check_root(given)
    files = FileSet(
        given or _default_root(run_file, info),
        files_of=_files,
        is_reserved=lambda root: bool(_chain_files(root)),
        # GetDist would take ROOT_2.txt for a part of the chain ROOT, so we use a hyphen.
        pattern="{0}{2}-{1}",
    )
    return outputs.claim_set(files, is_default=given is None)


def _default_root(run_file: Path, info: Mapping[str, Any]) -> Path:
    """The run's output with ``.evidence`` added."""
    output = info.get("output")
    prefix = output if isinstance(output, str) and output else run_file.stem
    is_folder = os.path.basename(prefix) in ("", ".")  # noqa: PTH119 (Path drops the last slash)
    return Path(f"{prefix}/evidence" if is_folder else f"{prefix}.evidence")


def _check_root(root: Path) -> None:
    if root.name in ("", ".."):
        raise InputError(f"--output {root} must be a name for one run's files, such as chains/fit.")
    chain_files = _chain_files(root)
    if chain_files:
        raise InputError(
            f"{chain_files[0]} is part of a chain that GetDist would read together with samples "
            f"saved as {root}. Choose another --output; --force does not replace chains."
        )


def _chain_files(root: Path) -> list[Path]:
    """The files of any Cobaya chain that has this root."""
    if not os.access(root.parent, os.R_OK) or not root.parent.is_dir():
        return []
    pattern = re.compile(re.escape(root.name) + r"([._]\d+\.txt|\.updated\.yaml)")
    return sorted(file for file in root.parent.iterdir() if pattern.fullmatch(file.name))


def log_z_contents(root: Path, run_file: Path, summary: EvidenceSummary) -> dict[Path, str]:
    """The text of ROOT.logZ. It is YAML, with the keys that Cobaya uses for PolyChord's ln Z."""
    record = {
        "run": str(run_file),
        "logZ": summary.log_z,
        "logZstd": summary.log_z_error,
        "normalized": summary.normalized,
        "notes": summary.notes,
    }
    return {_files(root).log_z: yaml.safe_dump(record, sort_keys=False)}


def sample_contents(root: Path, model: Model, evidence: Evidence) -> dict[Path, str]:
    """The text of each file: weighted samples, with derived parameters and each χ²."""
    files = _files(root)
    labels, table = _columns(model, evidence)
    # A label must stay on its own line, whatever blanks it was written with.
    names = [f"{name}\t{' '.join(str(label).split())}" for name, label in labels.items()]
    rows = (" ".join(f"{value:.12g}" for value in row) for row in table)
    return {
        files.names: _as_text(names),
        files.ranges: _as_text(_range_lines(model)),
        files.properties: _as_text(["sampler = nested", "burn_removed = T"]),
        files.rows: _as_text(rows),
    }


def _columns(model: Model, evidence: Evidence) -> tuple[dict[str, str], Floats]:
    """The table of samples, and the name and label of each of its columns but the first two.

    Those two are the weight and −ln P. A star after a name tells GetDist that it is derived.
    """
    known_labels = model.parameterization.labels()
    labels = {name: known_labels[name] for name in model.prior.params}
    labels |= {f"{name}*": known_labels[name] for name in model.derived_params}
    columns = [evidence.weights, -evidence.log_posts, *evidence.values.T]

    chi2s = -2 * evidence.log_likes  # This is what Cobaya's chains call chi2.
    labels["chi2*"] = r"\chi^2"
    columns.append(chi2s.sum(axis=1))
    for likelihood, chi2 in zip(model.likelihood, chi2s.T, strict=True):
        # GetDist allows no blank and no wildcard in a name.
        name = re.sub(r"[\s*?]", "_", get_chi2_name(likelihood)) + "*"
        if name not in labels:
            labels[name] = get_chi2_label(likelihood)
            columns.append(chi2)
    return labels, np.column_stack(columns)


def _range_lines(model: Model) -> list[str]:
    derived = model.parameterization.derived_params_info()
    bounds = dict(zip(model.prior.params, model.prior.bounds().tolist(), strict=True))
    bounds |= {name: [entry.get("min"), entry.get("max")] for name, entry in derived.items()}
    entries = model.parameterization.sampled_params_info() | derived
    # A GetDist that knows no periodic parameters would skip the whole line.
    can_mark = hasattr(ParamBounds(), "periodic")
    lines = []
    for name, (low, high) in bounds.items():
        mark = " periodic" if can_mark and entries[name].get("periodic") else ""
        lines.append(f"{name} {_limit(low)} {_limit(high)}{mark}")
    return lines


def _limit(value: float | None) -> str:
    """A bound as GetDist reads it, where N stands for none."""
    if value is None or math.isinf(value):
        return "N"
    return repr(float(value))


def _as_text(lines: Iterable[str]) -> str:
    return "".join(f"{line}\n" for line in lines)
