"""Contrasts that a user's function computes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bwald_stream._draws.names import Namespace
from bwald_stream._draws.values import (
    BadValueError,
    Batch,
    MappingBatch,
    real_numbers,
)
from bwald_stream._support.jit import Floats

from .contrasts import Contrasts, out_of_range
from .identity import SameFunction
from .projection import compile_program
from .rank import MAX_RESTRICTIONS


class FunctionContrasts(Contrasts):
    """Contrasts computed by a user's function."""

    def __init__(
        self,
        namespace: Namespace,
        g: Callable[[Any], ArrayLike],
        vectorized: bool,
        values: Floats,
        name: str,
        description: str,
    ) -> None:
        df = len(values)
        if not 0 < df <= MAX_RESTRICTIONS:
            raise ValueError(f"g returns {df:,} values; the limit is 1 to {MAX_RESTRICTIONS}")
        self.namespace = namespace
        self.labels = (name,) if df == 1 else tuple(f"{name}[{i}]" for i in range(df))
        self.values = self.constants = np.array(values)
        self.description = description
        # g reads an array by position, so the order of its names matters.
        order = namespace.names if namespace.source == "names" else None
        size = None if namespace.source == "mapping" else namespace.size
        self.signature = (SameFunction(g), order, size, *values.tolist())
        self.numbers_per_draw = max(df, namespace.size)
        self._g = g
        self._vectorized = vectorized
        self._program = compile_program(df, (([(i, 1.0)], -v) for i, v in enumerate(values)))

    @staticmethod
    def call(g: Callable[[Any], ArrayLike], vectorized: bool, batch: Batch) -> Any:
        """Return g's outputs, not yet converted, in an array of shape (rows, outputs)."""
        if isinstance(batch, MappingBatch):
            batch = batch.restrict(None)
        rows = batch.steps * batch.walkers
        if vectorized:
            outputs = np.asanyarray(g(batch.stacked()))
            if outputs.shape[:1] != (rows,) or outputs.ndim > 2:
                raise ValueError(
                    f"a vectorized g must return shape ({rows},) or ({rows}, outputs) for "
                    f"{rows} draws, but it returned {outputs.shape}"
                )
            return outputs.reshape(rows, -1)
        # Copies, because g may return the same array each time.
        each = [np.array(g(draw), subok=True, ndmin=1) for draw in batch.each()]
        for row, output in enumerate(each):
            if output.shape != each[0].shape[:1]:
                complaint = f"g returned shape {output.shape}, not a vector of {len(each[0])}"
                raise BadValueError(row, complaint)
        return np.ma.stack(each) if any(map(np.ma.isMaskedArray, each)) else np.array(each)

    def narrow(self, batch: MappingBatch) -> MappingBatch:
        return batch.restrict(None)

    def compute(self, batch: Batch) -> Floats:
        outputs = self.call(self._g, self._vectorized, batch)
        if outputs.shape[1] != len(self.labels):
            complaint = f"g returned {outputs.shape[1]} values, but {len(self.labels)} before"
            raise BadValueError(0, complaint)
        out, in_range = self._project(real_numbers(outputs, self.labels), self._program)
        if not in_range:
            raise out_of_range(out, self.labels)
        return out
