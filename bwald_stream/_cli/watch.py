"""The ``watch`` action: the files, the monitor and the sampler, for the length of a run."""

from __future__ import annotations

import argparse
import contextlib
import os
from typing import Any, NamedTuple

from .._adapters.common import INTERRUPTED, Target, monitored
from .._readers.growing import follow, follow_pipe
from .._readers.request import Request
from .._readers.source import STANDARD_INPUT, refuse_repeats
from .exits import Exit
from .lockstep import feed_until_done
from .sampler import Sampler


class Ending(NamedTuple):
    """Why a watch ended. ``reason`` goes into the result of a test that is not done."""

    status: Exit
    reason: str
    failure: str | None = None


def watch(stream: Target[Any], options: argparse.Namespace) -> Ending:
    request = Request(stream, weights=options.weights, encoding=options.encoding)
    refuse_repeats(options.files)
    pipe = os.pipe() if options.command and STANDARD_INPUT in options.files else None
    sampler = Sampler(options.command, pipe and pipe[1]) if options.command else None
    has_ended = sampler.has_ended if sampler else None
    # These come before the sampler starts, to tell its files from an earlier run's.
    sources = [
        follow_pipe("the sampler's output", pipe[0], options.timeout, has_ended)
        if pipe and name == STANDARD_INPUT
        else follow(name, timeout=options.timeout, has_writer_ended=has_ended)
        for name in options.files
    ]
    try:
        with sampler or contextlib.nullcontext():
            try:
                with monitored(stream, not options.quiet):
                    is_met = feed_until_done(sources, request)
            except ValueError as error:
                if sampler and (failure := sampler.failure()):  # the likelier cause comes first
                    raise ValueError(f"{failure}; {error}") from None
                raise
            if sampler and not is_met:
                sampler.wait(options.timeout)  # it is finishing, and may have more to save
            failure = sampler.failure() if sampler else None
    except KeyboardInterrupt:
        return Ending(Exit.INTERRUPTED, INTERRUPTED)
    if is_met:  # whether a later crash is seen at all is a matter of timing
        return Ending(Exit.SUCCESS, "the rule was met")
    if failure:
        return Ending(Exit.ERROR, "the sampler failed", failure)
    return Ending(Exit.INPUT_ENDED, "the input ended")
