"""Bambi samples with centred predictors, and corrects the intercept only afterwards."""

from __future__ import annotations

import copy
import gc
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bwald_stream._draws.chunk import Chunk
from bwald_stream._stream.base import BaseStream
from bwald_stream._support.arguments import rely_on


def refuse_centred_intercept(
    stream: BaseStream[object],
    draw: Mapping[str, Any],
    as_chunk: Callable[[Mapping[str, Any]], Chunk],
    is_sampled: Callable[[Any], bool],
) -> None:
    """Refuse a test that reads an intercept which Bambi will shift.

    ``is_sampled`` says whether a PyMC model may be the one that made ``draw``.
    """
    for name in _centred_intercepts(is_sampled) & draw.keys():
        # Only a trial can tell what a function reads.
        blanked = {**draw, name: np.full(np.shape(draw[name]), np.nan)}
        if _takes(stream, as_chunk(draw)) and not _takes(stream, as_chunk(blanked)):
            raise ValueError(
                f"Bambi samples {name!r} with the predictors centred, and shifts it only after the "
                "run, so a live test would be of another quantity; build the model with "
                "center_predictors=False, or test the finished fit with wald_test"
            )


def _centred_intercepts(is_sampled: Callable[[Any], bool]) -> set[str]:
    if (bambi := sys.modules.get("bambi")) is None:
        return set()
    # A PyMC model has no link to the Bambi model that built it.
    built = [m for m in gc.get_objects() if bambi.Model in type(m).__mro__ and vars(m).get("built")]
    found = [_intercepts(model) for model in built if is_sampled(model.backend.model)]
    return set.intersection(*found) if found else set()


def _intercepts(model: Any) -> set[str]:
    if not model.center_predictors:
        return set()
    parts = getattr(model.backend, "distributional_components", None)
    rely_on("bambi", "the backend's distributional_components", parts is not None)
    components = (part.component for part in model.backend.distributional_components.values())
    terms = (c.intercept_term for c in components if c.intercept_term and c.common_terms)
    return {term.alias or term.name for term in terms}


def _takes(stream: BaseStream[object], chunk: Chunk) -> bool:
    try:
        copy.deepcopy(stream)._feed_chunk(chunk)
    except ValueError:
        return False
    return True
