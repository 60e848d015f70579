"""The entry point: build the tests, run the action, print, and return a status."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import functools
import json
import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, TypeVar

from bwald_stream._driving.compare import at_zero, compare
from bwald_stream._driving.finished import END_OF_DRAWS, distinct_labels
from bwald_stream._io.clusters import read_clusters
from bwald_stream._io.files import feed_finished
from bwald_stream._io.request import Request
from bwald_stream._io.source import STANDARD_INPUT, refuse_repeats
from bwald_stream._results.plots import HEIGHT, WIDTH, has_sample, run_axes
from bwald_stream._results.record import as_json
from bwald_stream._results.result import WaldGroupResult, WaldResult
from bwald_stream._results.summary import SummaryResult
from bwald_stream._stream.base import BaseStream
from bwald_stream._stream.group import WaldGroup
from bwald_stream._stream.stream import SummaryStream, WaldStream
from bwald_stream._support.arguments import require
from bwald_stream._support.formats import printable

from . import arguments
from .arguments import PROGRAM, Exit, with_flags
from .watch import watch

_Build = Callable[[Any], BaseStream[Any]]
_Result = TypeVar("_Result", WaldResult, SummaryResult)


def main(words: Sequence[str] | None = None) -> int:
    """Run the command with ``words``, or else ``sys.argv``, and return its exit status."""
    options = arguments.parse(sys.argv[1:] if words is None else words)
    try:
        with _warnings_as_notes():
            return _run(options)
    except KeyboardInterrupt:
        return Exit.INTERRUPTED
    except BrokenPipeError:
        # Python flushes standard output as it exits, and would complain a second time.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.BROKEN_PIPE
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
    except (ValueError, TypeError, ImportError) as error:
        _say("error", with_flags(str(error)))
    return Exit.ERROR


def _run(options: argparse.Namespace) -> int:
    reading = {name: getattr(options, name) for name in arguments.READING}
    if options.plot:
        _check_plot_path(Path(options.plot))
    if options.action == "compare":
        return _compare(options, reading)
    build = _builder(options)
    status: int = Exit.SUCCESS
    failure = None
    if options.stop is None:
        stream, outcome = _feed_finished(options.files, options, build, reading)
    else:
        stream = build(options.burn_in)
        status, reason, failure = watch(Request(stream, **reading), options)
        outcome = stream._final_result(reason)
    _print_results(outcome, options)
    if options.plot:
        _save_plot(stream._members, Path(options.plot))
    if failure:
        _say("error", failure)
    return status


def _compare(options: argparse.Namespace, reading: dict[str, Any]) -> int:
    refuse_repeats([*options.files, *options.others])
    build = functools.partial(WaldStream, at_zero(options.quantities), names=options.names)
    fits, discarded = [], 0
    for files in (options.files, options.others):
        stream, own = _feed_finished(files, options, lambda n: build(burn_in=n), reading)
        fits.append(stream)
        discarded += own.n_discarded
    result = compare(fits[0], fits[1], alpha=options.alpha, alternative=options.alternative)
    result = dataclasses.replace(result, stop_reason=END_OF_DRAWS, n_discarded=discarded)
    _print_results(result if options.json else _naming_flags(result), options)
    if options.plot:
        result.plot(figure := _new_figure(1.3 * WIDTH, HEIGHT))
        figure.savefig(options.plot, dpi=150)
    return Exit.SUCCESS


def _builder(options: argparse.Namespace) -> _Build:
    """Return what makes the tests, or the summary, for a given burn-in."""
    if options.null is None:
        settings = {name: getattr(options, name) for name in arguments.SUMMARY_SETTINGS}
        summary = SummaryStream if options.json else _CommandSummary
        return lambda burn_in: summary(options.parameters, **settings | {"burn_in": burn_in})
    if (options.robust or options.clusters) and options.log_likelihood is None:
        raise ValueError(
            "a robust or clustered test needs --log-likelihood: with the name of a variable, "
            "such as Stan's log_lik, or alone for ArviZ's group"
        )
    settings = {name: getattr(options, name) for name in arguments.SETTINGS}
    settings["clusters"] = options.clusters and read_clusters(options.clusters, options.encoding)
    test = WaldStream if options.json else _CommandTest  # JSON is `to_dict()`, word for word
    # A lone test needs no label in the monitor.
    labels = [f"test {n + 1}" for n in range(len(options.null))] if options.null[1:] else [""]
    nulls = dict(zip(labels, options.null, strict=True))
    return lambda burn_in: WaldGroup(
        {label: test(null, **settings | {"burn_in": burn_in}) for label, null in nulls.items()}
    )


def _naming_flags(result: _Result) -> _Result:
    """Make the problems name flags, in the monitor and in the printed result."""
    problems = (dataclasses.replace(p, message=with_flags(p.message)) for p in result.problems)
    hint = result._hint.replace("Tolerance(relative=0.05)", "--tolerance 5%")
    hint = hint.replace("Decision()", "--risk 0.01")
    return dataclasses.replace(result, problems=tuple(problems), _hint=hint)


class _CommandTest(WaldStream):
    def result(self) -> WaldResult:
        return _naming_flags(super().result())


class _CommandSummary(SummaryStream):
    def result(self) -> SummaryResult:
        return _naming_flags(super().result())


def _feed_finished(
    files: list[str], options: argparse.Namespace, build: _Build, reading: dict[str, Any]
) -> tuple[BaseStream[Any], Any]:
    """Return a stream and its result. A share of each chain, or weights, take two readings."""
    is_reread = isinstance(options.burn_in, Fraction) or options.weights not in ("auto", "none")
    with _rereadable(files) if is_reread else contextlib.nullcontext(files) as names:
        return feed_finished(names, build, options.burn_in, reading, options.log_weights)


@contextlib.contextmanager
def _rereadable(files: list[str]) -> Iterator[list[str]]:
    """Copy whatever comes through a pipe to a temporary file."""
    with tempfile.TemporaryDirectory() as folder:
        names = list(files)
        for place, name in enumerate(files):
            is_input, path = name == STANDARD_INPUT, Path(name)
            if is_input or path.is_fifo():
                copy = Path(folder, "standard input" if is_input else f"pipe {place + 1}")
                pipe = sys.stdin.buffer if is_input else path.open("rb")
                with pipe, copy.open("ab") as file:
                    shutil.copyfileobj(pipe, file)
                names[place] = str(copy)
        yield names


# Print results, notes and errors, and save the plot.


def _print_results(outcome: Any, options: argparse.Namespace) -> None:
    results = list(outcome.values()) if isinstance(outcome, dict) else [outcome]
    if len(results) == 1:
        shown = results[0].adjusted(options.adjust) if options.adjust else results[0]
        records = [shown.to_dict()]
    else:
        labels = distinct_labels(result.hypothesis for result in results)
        shown = WaldGroupResult(zip(labels, results, strict=True))
        records = [result.to_dict() for result in results]
        if options.adjust:
            shown = shown.adjusted(options.adjust)
            for record, value in zip(
                records, shown.adjusted_pvalues(options.adjust).values(), strict=True
            ):
                record["adjusted_pvalue"] = as_json(value)
    text = (
        "\n".join(json.dumps(r, allow_nan=False) for r in records) if options.json else repr(shown)
    )
    print(text, flush=True)


def _say(kind: str, message: object) -> None:
    """Write to standard error, which keeps standard output for the results."""
    text = "\n".join(map(printable, str(message).split("\n")))
    print(f"{PROGRAM}: {kind}: {text}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def _warnings_as_notes() -> Iterator[None]:
    with warnings.catch_warnings():
        # The readers' notes must survive PYTHONWARNINGS=ignore.
        warnings.filterwarnings("always", category=UserWarning, module="bwald_stream")
        say_once = functools.cache(_say)  # though a file is read twice
        warnings.showwarning = lambda message, *_, **__: say_once("note", with_flags(str(message)))
        yield


def _check_plot_path(path: Path) -> None:
    """Refuse now what could not be saved after a long run."""
    formats = require("matplotlib.backend_bases", "plot").FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"{path}: a plot's name must end in a format, such as .png, .pdf or .svg")
    if not path.parent.is_dir():
        raise ValueError(f"{path}: there is no folder {path.parent} to save the plot in")


def _save_plot(streams: Sequence[Any], path: Path) -> None:
    """Save one figure, with each test's run on the left and its posterior on the right."""
    columns = 1 if streams[0].result().weighted else 2  # weighted draws have no run to show
    figure = _new_figure(columns * WIDTH, HEIGHT * len(streams))
    rows = figure.subfigures(len(streams), columns, squeeze=False)
    for stream, (*left, right) in zip(streams, rows, strict=True):
        for part in left:
            stream.plot(run_axes(part))
        result = stream.result()
        if result.n_draws if isinstance(result, SummaryResult) else has_sample(result):
            result.plot(right)
    figure.savefig(path, dpi=150)


def _new_figure(width: float, height: float) -> Any:
    """Make one without pyplot, which would look for a display."""
    return require("matplotlib.figure", "plot").Figure(
        figsize=(width, height), layout="constrained"
    )
