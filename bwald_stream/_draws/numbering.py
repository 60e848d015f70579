"""Say which columns of a table the positions in a hypothesis count."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence

from .advice import listing
from .chunk import Spelling
from .columns import Columns
from .directions import Directions
from .labelled import Labels
from .names import Shape

# Given the size of a draw, returns the positions that a hypothesis picks out of it.
Positions = Callable[[int], Sequence[int]]


class Numbering(list[Spelling]):
    """A table's spellings for a hypothesis that goes by name, and `suiting` for any other.

    Positions count the sampler's statistics, as a reader of the header would, but never the
    columns that arrange the rows, such as a counter.
    """

    def __init__(self, columns: Columns, shapes: Mapping[str, Shape], directions: Directions):
        self._columns, self._shapes = columns, shapes
        # No spelling describes arrays, so a table that has some goes by its parameters alone.
        self._can_spell = bool(shapes) and not any(shapes.values())
        if any(columns.axes.values()):  # a level is opaque, so its name is not to be parsed
            axes = {name: own for name, own in columns.axes.items() if own or name in shapes}
            self.append(Labels(axes).places)
        elif self._can_spell and (columns.statistics or directions.is_file):
            self.append(columns.parameters)
        # Nobody would count these, since they are what the table is said to be split by.
        self._keys = {columns.chain} if directions.is_finished else set()
        if directions.is_file:
            self._keys.add(columns.weight)
        elif directions.is_finished and columns.chain:
            self._keys.update(columns.counters)

    def suiting(self, positions: Positions) -> Sequence[Spelling]:
        """Return the spellings for one hypothesis, and speak up if its positions may mislead."""
        columns = self._columns
        written = [name for name in columns.names if name not in self._keys]
        if written == columns.parameters:
            return self
        statistics = set(columns.statistics if self._can_spell else ())
        counted = [name for name in written if name in self._shapes or name in statistics]
        picked, as_written = self._pick(counted, positions), self._pick(written, positions)
        is_plausible = bool(as_written) and all(name in self._shapes for name, _ in as_written)
        if not picked:  # only a matrix's width can tell that it counts every column
            return [written] if is_plausible and self._can_spell else self
        for name in statistics.intersection(name for name, _ in picked):
            raise ValueError(
                f"a position picks {name!r}, which is the sampler's column and no parameter. "
                "Positions count such columns too; call the parameters by name"
            )
        if is_plausible and picked != as_written and all(name for name, _ in picked):
            skipped = dict.fromkeys(written).keys() - counted
            warnings.warn(
                f"positions do not count {listing(sorted(skipped))}, so the test is of "
                f"{listing(dict(picked))}; call the parameters by name to be rid of this warning",
                stacklevel=2,
            )
        return [counted] if statistics else self

    def _pick(self, names: list[str], positions: Positions) -> list[tuple[str, int]]:
        """Return the column and the element at each position, or ``""`` if it is out of range."""
        sizes = [math.prod(self._shapes.get(name, ())) for name in names]
        if not (wanted := positions(size := sum(sizes))):
            return []
        each = [(n, i) for n, count in zip(names, sizes, strict=True) for i in range(count)]
        return [each[position] if -size <= position < size else ("", 0) for position in wanted]
