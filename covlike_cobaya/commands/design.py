"""`covlike design`: the points at which to run the simulations."""

import argparse
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from covlike_cobaya.commands.arguments import add_force_argument
from covlike_cobaya.commands.outputs import FileSet, Outputs
from covlike_cobaya.commands.report import Report, lines
from covlike_cobaya.commands.training_file import load_training_file, named_file
from covlike_cobaya.emulator.design import Box, has_orthogonal_array, make_design
from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_count
from covlike_cobaya.stats.arrays import Floats

#: A file with one of these suffixes would not be read back as a table of text.
_NOT_TEXT = (".npy", ".npz", ".fits", ".h5", ".hdf5", ".gz", ".yaml")


@dataclass(frozen=True, eq=False)
class DesignResult:
    """What `covlike design` reports. The fields are the keys of its JSON."""

    #: Each parameter's lowest and highest value.
    parameters: dict[str, Floats]
    orthogonal_array: bool
    seed: int
    #: Of shape (n_points, n_params).
    points: Floats
    output: Path | None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        type=Path,
        nargs="?",
        metavar="TRAIN.yaml",
        help="a file for `covlike train`, from which to read the ranges, the seed and where to "
        "save the design",
    )
    parser.add_argument(
        "--range",
        action="append",
        dest="ranges",
        metavar="NAME=LOW:HIGH",
        help="if you have no training file yet: a parameter and its range. Give the flag once for "
        "each parameter",
    )
    parser.add_argument("--n-points", required=True, metavar="N", help="how many points to choose")
    parser.add_argument(
        "--seed", metavar="N", help="the random seed (default: the training file's, or 0)"
    )
    parser.add_argument(
        "--output",
        type=Path,
        metavar="FILE",
        help="the text file to write (default: the one that the training file names as design; "
        "without one, the points are printed)",
    )
    add_force_argument(parser, "replace an existing file")


def run(args: argparse.Namespace) -> Report:
    options = _options(args)
    target = _target(args, options)
    outputs = Outputs(args.force)
    claim = None if target is None else outputs.claim_set(FileSet(target))

    box = Box.from_option(options["parameters"])
    given_seed = options.get("seed", 0) if args.seed is None else args.seed
    seed = as_count(given_seed, "seed", minimum=0)
    points = make_design(options["parameters"], args.n_points, seed)
    result = DesignResult(
        parameters=dict(zip(box.names, box.ranges, strict=True)),
        orthogonal_array=has_orthogonal_array(*points.shape),
        seed=seed,
        points=points,
        output=None,
    )

    file = None
    if claim is not None:
        table = _points_as_text(result, csv=claim.name.suffix.lower() == ".csv") + "\n"
        file = outputs.save(claim, lambda name: {name: table})
    if file is None:
        return Report(_points_as_text(result, csv=False), result, outputs.errors)
    kind = "orthogonal-array" if result.orthogonal_array else "optimised"
    text = lines(
        f"Wrote {len(points)} points of an {kind} Latin hypercube (seed {seed}) to {file}.",
        "Simulate at each, in this order, then run covlike train.",
    )
    return Report(text, replace(result, output=file))


def _options(args: argparse.Namespace) -> dict[str, Any]:
    """The options of the training file, or the same from --range."""
    if args.file is not None and args.ranges is None:
        return load_training_file(args.file, "parameters")
    if args.ranges is not None and args.file is None:
        return {"parameters": _parse_ranges(args.ranges)}
    raise InputError(
        "give either a training file or --range, as in: covlike design --range A=120:280 "
        "--range s=0.2:0.8 --n-points 30"
    )


def _parse_ranges(words: list[str]) -> dict[str, list[str]]:
    parameters = {}
    for word in words:
        name, _, ends = word.partition("=")
        if not name.isidentifier() or ends.count(":") != 1:
            raise InputError(f"--range must be NAME=LOW:HIGH, such as A=120:280; got {word!r}.")
        if name in parameters:
            raise InputError(f"--range gives {name} twice. Keep one.")
        parameters[name] = ends.split(":")
    return parameters


def _target(args: argparse.Namespace, options: dict[str, Any]) -> Path | None:
    """The file to write, or None if the points are to be printed."""
    if args.output is None and "design" not in options:
        return None
    target = args.output or named_file(options, "design")
    if target.suffix.lower() in _NOT_TEXT:
        raise InputError(f"the design is written as a table, so {target} should end in .txt.")
    return target


def _points_as_text(result: DesignResult, csv: bool) -> str:
    separator = "," if csv else " "
    names = separator.join(_quoted(name) for name in result.parameters)
    header = names if csv else f"# {names}"
    # repr keeps every digit, so that the emulator is trained on exactly the simulated points.
    rows = [separator.join(map(repr, point)) for point in result.points.tolist()]
    return lines(header, *rows)


def _quoted(name: str) -> str:
    """The name, in double quotes if a blank or a comma would split it."""
    if re.fullmatch(r'[^\s,"]+', name):
        return name
    escaped = name.replace('"', '""')
    return f'"{escaped}"'
