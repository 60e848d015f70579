"""The command line: its flags, their values, and how messages name them."""

from __future__ import annotations

import argparse
import functools
import glob
import inspect
import math
import operator
import re
from collections.abc import Callable, Sequence
from enum import IntEnum
from fractions import Fraction
from pathlib import Path
from typing import NoReturn, TypeVar

from bwald_stream import __version__
from bwald_stream._draws.columns import LAYOUTS
from bwald_stream._io.files import feed_files
from bwald_stream._io.lines import as_text
from bwald_stream._stats.pvalues import ADJUSTMENTS
from bwald_stream._stream.stop_rules import Converged, Decision, StopRule, Tolerance
from bwald_stream._stream.stream import SummaryStream, WaldStream
from bwald_stream._support.arguments import positive_number, whole_number
from bwald_stream._support.formats import printable

PROGRAM = "bwald-stream"

_Value = TypeVar("_Value")


class Exit(IntEnum):
    """The exit statuses. Python exits with 1 when it crashes, so 1 means nothing here.

    They tell how a run ended, and never what it found: problems and advice are in the result.
    """

    SUCCESS = 0
    ERROR = 2
    INPUT_ENDED = 3
    SIGNALLED = 128  # plus the signal's number, as shells have it
    INTERRUPTED = SIGNALLED + 2
    BROKEN_PIPE = SIGNALLED + 13


def _keywords(function: Callable[..., object]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]


# Each keyword of a test, and of the readers, has a flag of the same name.
SETTINGS, READING = _keywords(WaldStream), _keywords(feed_files)
SUMMARY_SETTINGS = _keywords(SummaryStream)
for _name in "control_variates", "log_density":  # files have neither a model to call nor gradients
    SETTINGS.remove(_name)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(Exit.ERROR, f"{PROGRAM}: error: {printable(message)}; see {self.prog} --help\n")


def parse(words: Sequence[str]) -> argparse.Namespace:
    """Return the options. ``stop`` is the rule for ``watch``, and otherwise None."""
    main = _Parser(
        prog=PROGRAM,
        description="A Bayesian Wald test on the files of an MCMC run.",
        epilog=f"Example: {PROGRAM} test chain*.csv --null 'alpha1 + beta1 = 1'",
    )
    main.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    main.add_argument(
        "action",
        choices=_ACTIONS,
        help="test, summarise or compare finished files, or watch growing ones until the answer is "
        "settled; each has its own --help",
    )
    # Not subparsers, which cannot take files both before and after an option.
    action = main.parse_args(words[:1]).action
    options = _ACTIONS[action](list(words[1:]))
    options.action = action
    options.files = _expanded(options.files)
    options.log_likelihood = options.log_likelihood and _log_likelihood(options.log_likelihood)
    return options


def _parse_test(words: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog=f"{PROGRAM} test",
        usage="%(prog)s FILE... --null H [options]",
        description="Test every draw after the warm-up in Stan CSV, CODA, plain CSV or TSV, "
        "emcee HDF5, ArviZ netCDF, NumPy, Parquet, Stata, MATLAB or posteriordb files.",
        allow_abbrev=False,
    )
    _add_common(parser)
    _add_test(parser, is_required=True)
    _add_finished(parser)
    return parser.parse_intermixed_args(words)


def _parse_summary(words: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog=f"{PROGRAM} summary",
        usage="%(prog)s FILE... [options]",
        description="Give each parameter's estimate, ESS and R-hat, from finished files.",
        allow_abbrev=False,
    )
    _add_common(parser)
    _add_summary(parser)
    _add_finished(parser)
    parser.set_defaults(null=None, adjust=None, log_likelihood=None)
    return parser.parse_intermixed_args(words)


def _parse_compare(words: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog=f"{PROGRAM} compare",
        usage="%(prog)s FILE... --with FILE... [options]",
        description="Test whether two fits, to independent data, agree.",
        allow_abbrev=False,
    )
    _add_common(parser)
    add = parser.add_argument
    add(
        "--with",
        dest="others",
        nargs="+",
        action="extend",
        required=True,
        metavar="FILE",
        help="the second fit's files",
    )
    add(
        "--quantities",
        "--parameters",
        type=_as_in_files,
        metavar="A,B,...",
        help="names or expressions to compare (default: all)",
    )
    _add_alternative_and_adjust(add)
    _add_finished(parser)
    parser.set_defaults(log_likelihood=None)
    options = parser.parse_intermixed_args(words)
    options.others = _expanded(options.others)
    return options


def _parse_watch(words: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog=f"{PROGRAM} watch",
        usage="%(prog)s FILE... --null H (--tolerance X | --risk X) [options] [-- COMMAND...]\n"
        "       %(prog)s FILE... --ess N [options] [-- COMMAND...]",
        description="Follow growing Stan CSV or plain CSV files until the stop rule is met. "
        "With -- COMMAND, start the sampler, and end it then.",
        epilog=f"Exit status: {Exit.SUCCESS:d} if the rule is met, {Exit.INPUT_ENDED:d} if the "
        f"input ends first, {Exit.ERROR:d} on an error.",
        allow_abbrev=False,
    )
    _add_common(parser)
    _add_stopping(parser)
    _add_summary(parser)
    _add_test(parser, is_required=False)
    _add_reading(parser)
    parser.set_defaults(group=None)
    split = words.index("--") if "--" in words else len(words)
    options = parser.parse_intermixed_args(words[:split])
    options.command = words[split + 1 :]
    if isinstance(options.burn_in, Fraction):
        parser.error("a growing file has no length to take a share of; give --burn-in N or auto")
    if "--" in words and not options.command:
        parser.error("a command must follow --")
    if options.null is None:
        for name in (
            "tolerance",
            "risk",
            "adjust",
            *(n for n in SETTINGS if n not in SUMMARY_SETTINGS),
        ):
            if getattr(options, name) != parser.get_default(name):
                parser.error(f"--{name.replace('_', '-')} needs a hypothesis, given by --null")
    elif options.parameters is not None:
        parser.error("--parameters is for a summary; with --null, --watch chooses the parameters")
    options.stop = _stop_rule(options, parser)
    return options


_ACTIONS = {
    "test": _parse_test,
    "summary": _parse_summary,
    "compare": _parse_compare,
    "watch": _parse_watch,
}


def _stop_rule(options: argparse.Namespace, parser: argparse.ArgumentParser) -> StopRule:
    of_test = [rule for rule in (options.tolerance, options.risk) if rule is not None]
    rules = [functools.reduce(operator.or_, of_test)] if of_test else []
    if targets := {n: v for n in ("ess", "rhat") if (v := getattr(options, n)) is not None}:
        try:
            rules.append(Converged(**targets))
        except ValueError as error:
            parser.error(f"--{error}")
    if not rules:
        parser.error("give a stop rule: --tolerance, --risk or both for a test, or --ess")
    rule: StopRule = functools.reduce(operator.and_, rules)
    return rule


def _add_common(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="a chain file, or - for standard input")
    add(
        "--burn-in",
        type=_burn_in,
        default=0,
        metavar="N|P%|auto",
        help="draws to drop from each chain, after the file's own warm-up (default: 0)",
    )
    add("--alpha", type=float, default=0.05, metavar="X", help="the level (default: 0.05)")
    add("--json", action="store_true", help="print each result as one line of JSON")
    add("--plot", metavar="FILE", help="save a plot of the run and its answer, such as run.png")


def _add_summary(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--parameters",
        type=_as_in_files,
        metavar="A,B,...",
        help="what to summarise: names, patterns or expressions (default: all)",
    )


def _add_test(parser: argparse.ArgumentParser, *, is_required: bool) -> None:
    add = parser.add_argument_group("the test").add_argument
    add(
        "--null",
        action="append",
        type=_as_in_files,
        required=is_required,
        metavar="H",
        help="the hypothesis, such as 'beta = 0'; repeat it for several tests",
    )
    add(
        "--nse",
        choices=("adaptive", "newey-west", "paper"),
        default="adaptive",
        help="the estimator of the numerical standard error (default: adaptive)",
    )
    add("--lags", type=int, default=10, metavar="N", help="for newey-west and paper (default: 10)")
    _add_alternative_and_adjust(add)
    add(
        "--watch",
        type=_watch,
        metavar="all|tested|A,B,...",
        help="untested parameters that must settle too (default: they give advice)",
    )
    _add_model(parser)


def _add_alternative_and_adjust(add: Callable[..., object]) -> None:
    add(
        "--alternative",
        choices=("two-sided", "greater", "less"),
        default="two-sided",
        help="for one restriction, how its left side may differ (default: two-sided)",
    )
    add(
        "--adjust",
        choices=ADJUSTMENTS,
        help="show p-values adjusted over the tests, or over a single test's restrictions",
    )


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("checking the model").add_argument
    add(
        "--log-likelihood",
        action="append",
        nargs="?",
        const=True,
        type=_as_in_files,
        metavar="NAME",
        help="the variable with a term for each observation, such as Stan's log_lik; "
        "repeat it for several; without a name, ArviZ's group",
    )
    add("--robust", action="store_true", help="use the sandwich covariance")
    add(
        "--clusters",
        metavar="FILE[:COLUMN]",
        help="each observation's label: a file with one on each line, or a column of a table "
        "or of Stan's JSON data; implies --robust",
    )
    add(
        "--random-effects",
        action="append",
        type=_as_in_files,
        metavar="NAME",
        help="the variable with the log density of each cluster's own effects, in the order of "
        "the sorted labels; repeat it for several",
    )


def _add_stopping(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "stopping (--tolerance or --risk suffices, and --ess must hold too)"
    ).add_argument
    add(
        "--tolerance",
        type=_tolerance,
        metavar="X",
        help="stop once the NSE is below X, or with a per cent sign below that share of T",
    )
    add(
        "--risk",
        type=_risk,
        metavar="X",
        help="stop once more draws would change the verdict with probability at most X",
    )
    add(
        "--ess",
        type=float,
        metavar="N",
        help="stop once every parameter has this bulk and tail ESS, and a low R-hat",
    )
    add("--rhat", type=float, metavar="X", help="the bound for that R-hat (default: 1.01)")
    add(
        "--timeout",
        type=_seconds,
        default=math.inf,
        metavar="SECONDS",
        help="take a file as ended once it has not grown for so long (default: never)",
    )
    parser.add_argument("--quiet", action="store_true", help="do not show the live monitor")


def _add_finished(parser: argparse.ArgumentParser) -> None:
    add = _add_reading(parser).add_argument
    add("--log-weights", type=_as_in_files, metavar="COLUMN", help="the column of log weights")
    add("--group", metavar="NAME", help="the group of HDF5 or netCDF, or the array of .npz or .mat")
    parser.set_defaults(stop=None)


def _add_reading(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("reading")
    add = group.add_argument
    add(
        "--names",
        type=_names,
        metavar="A,B,...",
        help="the columns of a file that names none",
    )
    add(
        "--weights",
        default="auto",
        metavar="COLUMN|none",
        help="the column of weights, which if whole are repeats (default: found by its name)",
    )
    add(
        "--chain",
        type=_as_in_files,
        metavar="COLUMN",
        help="the column that separates the chains (default: found by its name)",
    )
    add(
        "--layout",
        choices=LAYOUTS,
        help="what an array's axes mean, or with ensemble that a table's chains are walkers",
    )
    add("--encoding", metavar="NAME", help="a code page such as cp1251, if not UTF-8 or UTF-16")
    return group


# From the words of the command line to values.


def _explaining(convert: Callable[[str], _Value]) -> Callable[[str], _Value]:
    """Make argparse show a converter's own complaint."""

    @functools.wraps(convert)
    def explain(text: str) -> _Value:
        try:
            return convert(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return explain


def _as_in_files(text: str) -> str:
    """Spell accents as the readers do, even under a locale that could not decode them."""
    return as_text(text.encode(errors="surrogateescape"))


def _number(text: str, expected: str = "a number") -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"expected {expected}, not {text!r}") from None


@_explaining
def _burn_in(text: str) -> int | str | Fraction:
    """Return a count, "auto", or the share that a percentage stands for."""
    if text.endswith("%"):
        if not 0 <= (percent := _number(text[:-1])) < 100:
            raise ValueError(f"a share must be from 0% to below 100%, not {text}")
        return Fraction(str(percent)) / 100
    if text == "auto":
        return text
    if 0 < (count := _number(text, "a count or auto, or a share such as 30%")) < 1:
        raise ValueError(f"it must be a whole number, or a share written as {100 * count:g}%")
    return whole_number("it", count)


@_explaining
def _tolerance(text: str) -> Tolerance:
    value = positive_number("it", _number(text.removesuffix("%")))
    return Tolerance(relative=value / 100) if text.endswith("%") else Tolerance(value)


@_explaining
def _risk(text: str) -> Decision:
    return Decision(_number(text.removesuffix("%")) / (100 if text.endswith("%") else 1))


@_explaining
def _seconds(text: str) -> float:
    return positive_number("it", _number(text))


@_explaining
def _names(text: str) -> list[str]:
    parts = re.split(r",(?![^\[]*\])", _as_in_files(text))  # beta[1,2] is one name
    listed = [part.strip() for part in parts]
    if not all(listed):
        raise ValueError(f"a name is empty in {text!r}")
    return listed


def _watch(text: str) -> str | list[str]:
    return text if text in ("all", "tested") else _names(text)


def _expanded(files: list[str]) -> list[str]:
    """Expand patterns such as ``*.csv``, which Windows' shells leave to the program."""
    found = []
    for name in files:
        is_pattern = ("*" in name or "?" in name) and not Path(name).exists()
        pattern = name.replace("[", "[[]")
        found += (sorted(glob.glob(pattern)) if is_pattern else []) or [name]  # noqa: PTH207
    return found


def _log_likelihood(uses: list[str | bool]) -> str | bool | list[str | bool]:
    """Gather the flag's names. Without one it is True, which joins no list: the last use holds."""
    names = list(dict.fromkeys(uses))
    return uses[-1] if True in names or len(names) == 1 else names


# Make the library's messages name the command's flags, rather than Python's arguments.

_KEYWORDS = [name for name in (*SETTINGS, *READING, "parameters") if name != "stop"]
_ANY, _SNAKE = "|".join(_KEYWORDS), "|".join(name for name in _KEYWORDS if "_" in name)
_MENTION = re.compile(
    rf"""
    (?<![\w'"`/.-]) (?:
        (?P<set>{_ANY}) = (?: ["'](?P<value>[\w-]+)["'] | True | (?P<list>\[[^]]*\]) | (?![^\s,;.]))
        | (?P<bare>{_SNAKE}) (?![\w'"`/]|\.\w|\ group)
        | (?:^|(?<=:\ )) (?P<subject>{_ANY}) (?=\ (?:must|is|has|names)\ )
    )
    | (?<!\w) (?: '[^']*' | "[^"]*" )  # what is quoted is the user's own text
    """,
    re.VERBOSE,
)


def with_flags(message: str) -> str:
    """Turn ``burn_in="auto"`` into ``--burn-in auto``, and so on."""
    return _MENTION.sub(_flag, message)


def _flag(match: re.Match[str]) -> str:
    name = match["set"] or match["bare"] or match["subject"]
    if name is None:
        return match[0]
    value = "A,B,..." if match["list"] else match["value"]
    return f"--{name.replace('_', '-')}" + (f" {value}" if value else "")
