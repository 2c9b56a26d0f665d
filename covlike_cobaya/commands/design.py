"""covlike design: the points at which to run the simulations."""

import argparse
import re
from pathlib import Path
from typing import Any

from covlike_cobaya.commands.report import Report
from covlike_cobaya.commands.training_file import load_training_file, named_file
from covlike_cobaya.emulator.design import Box, has_orthogonal_array, make_design
from covlike_cobaya.errors import InputError
from covlike_cobaya.files import atomic_path, refuse_to_overwrite
from covlike_cobaya.options import as_count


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
    parser.add_argument("--force", action="store_true", help="replace an existing file")


def run(args: argparse.Namespace) -> Report:
    if (args.file is None) == (args.ranges is None):
        raise InputError(
            "give either a training file or --range, as in: covlike design --range A=120:280 "
            "--range s=0.2:0.8 --n-points 30"
        )
    options = load_training_file(args.file, "parameters") if args.file else _ranges(args.ranges)
    target = args.output or (named_file(options, "design") if "design" in options else None)
    if target is not None:
        if target.suffix.lower() in (".npy", ".npz", ".fits", ".h5", ".hdf5", ".gz", ".yaml"):
            raise InputError(f"the design is written as a table, so {target} should end in .txt.")
        refuse_to_overwrite([target], args.force)
    box = Box.from_option(options["parameters"])
    seed = as_count(options.get("seed", 0) if args.seed is None else args.seed, "seed", 0)
    points = make_design(options["parameters"], args.n_points, seed)
    kind = "orthogonal-array" if has_orthogonal_array(*points.shape) else "optimised"
    gap = "," if target is not None and target.suffix.lower() == ".csv" else " "
    # Every digit, so that the emulator is trained on exactly the points that were simulated.
    rows = [gap.join(map(repr, point)) for point in points.tolist()]
    text = "\n".join([("# " if gap == " " else "") + _header(box.names, gap), *rows])
    if target is not None:
        with atomic_path(target) as scratch:
            scratch.write_text(text + "\n", encoding="utf-8")
        text = (
            f"Wrote {len(points)} points of an {kind} Latin hypercube (seed {seed}) to {target}.\n"
            "Simulate at each, in this order, then run covlike train."
        )
    parameters = dict(zip(box.names, box.ranges, strict=True))
    data = {"parameters": parameters, "orthogonal_array": kind != "optimised", "seed": seed}
    return Report(text, {**data, "points": points, "output": target})


def _header(names: tuple[str, ...], gap: str) -> str:
    """The names, in double quotes where a blank or a comma would split one."""
    plain = re.compile(r'[^\s,"]+').fullmatch
    return gap.join(
        name if plain(name) else '"{}"'.format(name.replace('"', '""')) for name in names
    )


def _ranges(words: list[str]) -> dict[str, Any]:
    parameters = {}
    for word in words:
        name, _, ends = word.partition("=")
        if not name.isidentifier() or ends.count(":") != 1:
            raise InputError(f"--range must be NAME=LOW:HIGH, such as A=120:280; got {word!r}.")
        if name in parameters:
            raise InputError(f"--range gives {name} twice. Keep one.")
        parameters[name] = ends.split(":")
    return {"parameters": parameters}
