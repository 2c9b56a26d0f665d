"""The option ``select``: which bins of the data vector are kept."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from covlike_cobaya.errors import InputError, counted, listing, suggestion
from covlike_cobaya.inputs.indices import as_list, is_sequence, parse_indices
from covlike_cobaya.inputs.paths import Folder
from covlike_cobaya.inputs.readers import read_labels
from covlike_cobaya.inputs.sources import is_list_of_sources
from covlike_cobaya.inputs.table import BinKind, cell_text, find_name
from covlike_cobaya.options import as_mapping, as_number, brief
from covlike_cobaya.stats.arrays import Floats, Indices, Mask

_KEYS = ("x_min", "x_max", "indices", "mask", "data_types", "tracers")
#: A coordinate this close to a limit, relatively, is on it: 0.1 + 0.2 passes x_max: 0.3.
_ROUNDING = 1e-12
#: What stands in for a limit that is not given.
_NO_LIMIT = {"x_min": -np.inf, "x_max": np.inf}
_MASK_WORDS = {"1": True, "true": True, "0": False, "false": False}

_Kinds = Sequence[BinKind | None]


def select_indices(
    select: Any,
    size: int,
    path: Folder = None,
    x: Floats | None = None,
    block_sizes: Sequence[int] | None = None,
    kinds: Sequence[BinKind | None] = (),
) -> Indices:
    """Find the bins that pass every cut.

    Parameters
    ----------
    select : mapping or None
        The option of that name.
    size : int
        The number of bins before cuts.
    path : str or Path, optional
        The folder of a mask's file.
    x : ndarray of shape (size,), optional
        The coordinates, which ``x_min`` and ``x_max`` need.
    block_sizes : sequence of int, optional
        The lengths of the blocks; by default there is one.
    kinds : sequence, optional
        Each bin's data type and tracers, for SACC and two-point data.

    Returns
    -------
    ndarray of int
        Their ascending indices.
    """
    cuts = as_mapping({} if select is None else select, "select", _KEYS)
    if len(kinds) == 0:
        kinds = [None] * size
    masks: dict[str, Mask] = {}
    if "indices" in cuts:
        chosen = parse_indices(cuts["indices"], size, "select.indices")
        masks["indices"] = np.isin(np.arange(size), chosen)
    if "mask" in cuts:
        masks["mask"] = _read_mask(cuts["mask"], size, path)
    if "data_types" in cuts:
        masks["data_types"] = _mask_of_types(cuts["data_types"], kinds)
    if "tracers" in cuts:
        masks["tracers"] = _mask_of_tracers(cuts["tracers"], kinds)
    # The limits on x come last, because a bin that is cut already need not have an x.
    kept_so_far = _kept_by_all(masks, size)
    for key in ("x_min", "x_max"):
        if key in cuts:
            limits = _limit_of_each_bin(key, cuts[key], block_sizes or [size], kinds)
            masks[key] = _mask_of_limits(key, limits, x, kept_so_far)
    keep = np.flatnonzero(_kept_by_all(masks, size))
    if len(keep) == 0:
        raise _nothing_kept_error(masks, size, x)
    return keep


def _kept_by_all(masks: Mapping[str, Mask], size: int) -> Mask:
    return np.logical_and.reduce([np.ones(size, dtype=bool), *masks.values()])


def _nothing_kept_error(masks: Mapping[str, Mask], size: int, x: Floats | None) -> InputError:
    counts = listing(f"{key} keeps {mask.sum()}" for key, mask in masks.items())
    x_range = ""
    if x is not None and not np.isnan(x).all():
        x_range = f" x runs from {np.nanmin(x):g} to {np.nanmax(x):g}."
    return InputError(
        f"select leaves none of the {size} points ({counts}, and all cuts apply together)."
        f"{x_range} Loosen the cuts."
    )


def _read_mask(source: Any, size: int, path: Folder) -> Mask:
    # read_labels takes a list of words for the labels themselves, so we mark file names as such.
    if is_list_of_sources(source) and not any(str(item).lower() in _MASK_WORDS for item in source):
        source = [{"file": item} if isinstance(item, str) else item for item in source]
    words = read_labels(source, "select.mask", path)
    if len(words) != size:
        raise InputError(
            f"select.mask has {len(words)} values, but the data has {size} points before cuts. "
            "Give a 0 or a 1 for each, or list the points to keep under indices."
        )
    for i, word in enumerate(words):
        if word.lower() not in _MASK_WORDS:
            raise InputError(
                f"select.mask may hold only 1 (keep) and 0 (cut), or true and false; it has "
                f"{brief(word)} for point {i}."
            )
    return np.array([_MASK_WORDS[word.lower()] for word in words])


def _limit_of_each_bin(key: str, spec: Any, block_sizes: Sequence[int], kinds: _Kinds) -> Floats:
    """``x_min`` or ``x_max``, from one number, one for each block, or a mapping by data type."""
    if isinstance(spec, Mapping):
        return _limits_by_kind(key, spec, sum(block_sizes), kinds)
    if not is_sequence(spec):
        return np.full(sum(block_sizes), _parse_limit(key, spec))
    if len(spec) != len(block_sizes):
        blocks = counted(len(block_sizes), "block")
        raise InputError(
            f"select.{key} has {len(spec)} values, but the data has {blocks}. Give one number, or "
            "one for each block."
        )
    return np.repeat([_parse_limit(key, value) for value in spec], block_sizes)


def _limits_by_kind(key: str, spec: Mapping[Any, Any], size: int, kinds: _Kinds) -> Floats:
    """The limits from a mapping such as ``{cl_ee: 2000, cl_ee a b: 1000}``."""
    names_by_bin = [_names_of_kind(kind) for kind in kinds]
    known = [name for names in names_by_bin for name in names]
    limits = np.full(size, _NO_LIMIT[key])
    # Names with tracers have more words. They come last, and so override their data type's limit.
    for written in sorted(spec, key=lambda written: len(str(written).split())):
        single_spaced = " ".join(str(written).split())
        name = _as_spelt_in_data(single_spaced, known, f"select.{key}", "data type or pair")
        limits[[name in names for names in names_by_bin]] = _parse_limit(key, spec[written])
    return limits


def _names_of_kind(kind: BinKind | None) -> list[str]:
    """The two names under which a bin can be given a limit, such as ``cl_ee`` and ``cl_ee a b``."""
    if kind is None:
        return []
    data_type, tracers = kind
    return [data_type, " ".join([data_type, *tracers])]


def _parse_limit(key: str, value: Any) -> float:
    return _NO_LIMIT[key] if value is None else as_number(value, f"select.{key}", finite=False)


def _mask_of_limits(key: str, limits: Floats, x: Floats | None, kept_so_far: Mask) -> Mask:
    if x is None:
        raise InputError(
            f"select.{key} needs coordinates, and the data has none. Name their column, as in "
            "data: {file: ..., columns: 1, x: 0}, or cut by indices."
        )
    without_x = np.flatnonzero(kept_so_far & np.isnan(x) & np.isfinite(limits))
    if len(without_x):
        raise InputError(
            f"select.{key} cannot judge bin {listing(without_x)}, whose x is missing or NaN. Give "
            "it an x, cut it by indices, or give one limit a block, with null for its block."
        )
    slack = _ROUNDING * np.abs(np.nan_to_num(limits))
    # We ask which bins lie outside, so that a bin with neither an x nor a limit is kept.
    outside = x < limits - slack if key == "x_min" else x > limits + slack
    return ~outside


def _mask_of_types(spec: Any, kinds: _Kinds) -> Mask:
    """Keeps the bins of the listed data types, and those from files that know no data types."""
    known = _data_types(kinds)
    wanted = {
        _as_spelt_in_data(item, known, "select.data_types", "data type") for item in as_list(spec)
    }
    return np.array([kind is None or kind[0] in wanted for kind in kinds], dtype=bool)


def _mask_of_tracers(spec: Any, kinds: _Kinds) -> Mask:
    """Keeps the listed pairs of tracers. A mapping lists them by data type, and spares the rest."""
    known = _data_types(kinds)
    if isinstance(spec, Mapping):
        cuts = [
            ([_as_spelt_in_data(data_type, known, "select.tracers", "data type")], pairs)
            for data_type, pairs in spec.items()
        ]
    else:
        cuts = [(known, spec)]
    mask = np.ones(len(kinds), dtype=bool)
    for data_types, pairs in cuts:
        pair_of_bin = _pairs_by_bin(kinds, set(data_types))
        wanted = _parse_pairs(pairs, list(pair_of_bin.values()))
        for i, pair in pair_of_bin.items():
            mask[i] = pair in wanted
    return mask


def _pairs_by_bin(kinds: _Kinds, data_types: set[str]) -> dict[int, str]:
    """The name of the pair of tracers in each bin that has one of these data types."""
    pairs = {}
    for i, kind in enumerate(kinds):
        if kind is not None:
            data_type, tracers = kind
            if data_type in data_types:
                pairs[i] = _pair_name(tracers)
    return pairs


def _parse_pairs(pairs: Any, known: list[str]) -> set[str]:
    if not is_sequence(pairs):
        raise InputError(
            f"select.tracers must list pairs, as in [[a, a], [a, b]]; got {brief(pairs)}."
        )
    if not any(map(is_sequence, pairs)):  # a single pair, written as [a, b]
        pairs = [pairs]
    return {_as_spelt_in_data(_pair_name(pair), known, "select.tracers", "pair") for pair in pairs}


def _pair_name(tracers: Any) -> str:
    return f"[{', '.join(map(cell_text, tracers))}]" if is_sequence(tracers) else str(tracers)


def _data_types(kinds: _Kinds) -> list[str]:
    return [data_type for data_type, _ in filter(None, kinds)]


def _as_spelt_in_data(word: Any, known: Sequence[str], what: str, thing: str) -> str:
    """The file's own spelling of a data type or pair, whose letter case may differ."""
    if not known:
        raise InputError(
            f"{what} names a {thing}, which only SACC and two-point FITS data has. Cut by x_min, "
            "x_max, indices or mask."
        )
    names = list(dict.fromkeys(known))
    found = find_name(word, names)
    if len(found) != 1:
        raise InputError(
            f"{what}: the data has no {thing} {word}.{suggestion(word, names)} It has: "
            f"{listing(names, 20)}."
        )
    return names[found[0]]
