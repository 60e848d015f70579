"""Say why a name stands for nothing, and what might be meant."""

from __future__ import annotations

import difflib
import itertools
import re
from collections.abc import Collection, Iterable, Sequence

from .families import Family, split
from .indices import Axis, Index, are_integers
from .levels import is_numbered

_MOST_NAMES_COMPARED = 20_000
_MOST_LISTED = 10


def for_name(name: str, stems: Iterable[str], names: Collection[str]) -> str:
    if nearest := _nearest([name, split(name)[0]], itertools.chain(stems, names)):
        return f"did you mean {nearest!r}?"
    return f"the names are {listing(names)}" if names else "the draws have no name in common"


def for_level(name: str, stem: str, index: Index, family: Family) -> str:
    indices, names = zip(*family.members, strict=True)
    levels = f"of {stem!r} are {listing([','.join(own) for own in indices])}"
    if any(":" in part and part != ":" for part in index):
        cause = (
            "a slice of them can be read two ways: Stan and R include its end, and Python does not"
            if are_integers(indices)
            else "labels cannot be sliced"
        )
        first = " = ".join(f"{stem}[{','.join(own)}]" for own in indices[:2])
        return f"the levels {levels}, and {cause}. Name each element, as in '{first} = 0'"
    nearest = _nearest([name], names)
    return f"did you mean {nearest!r}? The levels {levels}" if nearest else f"the levels {levels}"


def for_array(variable: str, brackets: str, axes: Sequence[Axis]) -> str:
    shape = f"{variable!r} has shape {tuple(axis.size for axis in axes)}"
    if not any(axis.levels for axis in axes):
        return f"{shape}, and its indices are whole numbers counted from 0"
    each = (listing(axis.levels) if axis.levels else f"0 to {axis.size - 1}" for axis in axes)
    levels = f"{shape}, and its levels are {' by '.join(each)}"
    if re.search(r"[0-9]:|:-?[0-9]", brackets) and not all(a.has_positions for a in axes):
        return f"{levels}. Labels cannot be sliced, so name each element"
    own, typed = (len(axes) == 1 and axes[0].levels) or ("",), brackets[1:-1]
    is_position = are_integers([(typed,)]) and not is_numbered(own[:1] + own[-1:])
    nearest = None if is_position else _nearest([typed], own)
    return f"{levels}; did you mean {f'{variable}[{nearest}]'!r}?" if nearest else levels


def listing(names: Collection[str]) -> str:
    shown = ", ".join(map(repr, itertools.islice(names, _MOST_LISTED)))
    return f"{shown}, ... ({len(names):,} in all)" if len(names) > _MOST_LISTED else shown


def _nearest(spellings: list[str], names: Iterable[str]) -> str | None:
    candidates = {name.casefold(): name for name in itertools.islice(names, _MOST_NAMES_COMPARED)}
    for spelling in spellings:
        if nearest := difflib.get_close_matches(spelling.casefold(), candidates, 1, 0.5):
            return candidates[nearest[0]]
    return None
