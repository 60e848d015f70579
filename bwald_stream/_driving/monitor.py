"""Show a run while it goes on, from a thread of its own: in a terminal, a notebook or a log."""

from __future__ import annotations

import contextlib
import dataclasses
import importlib.util
import itertools
import os
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, Protocol, Self, TextIO

from numba.core import event

from bwald_stream._results.markup import as_html
from bwald_stream._results.panels import Panel, Status, WaldStatus, panels
from bwald_stream._results.summary import SummaryResult, SummaryStatus
from bwald_stream._stream.group import WaldGroup
from bwald_stream._stream.stream import SummaryStream, WaldStream
from bwald_stream._support.formats import encodable, wrap

# Pausing this many times as long as a redraw took keeps its share of a run near 1%.
_PAUSE_PER_WORK = 100
_REDRAW_SECONDS = 0.4
_LONGEST_SILENCE_SECONDS = 300.0
_LONGEST_NAME = 28

_PACKAGE = __name__.partition(".")[0]
_LONGEST_GAP_SECONDS = 0.5  # kernels compile in bursts, and one notice serves for a burst


class Monitor:
    """Show a stream live while a ``with`` block feeds it.

    In a terminal it is a panel, which needs rich, from the ``live`` extra. In a notebook
    it is a table that updates in place. In a pipe or a log it prints a line now and then.
    See "Watching a run" in docs/reference.md.

    Parameters
    ----------
    stream : WaldStream, SummaryStream or WaldGroup
        The test, the summary or the tests.
    file : text file, optional
        Where to write. The default is the notebook, or else standard error.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> stream = WaldStream("x = 0", stop=Decision())
    >>> with Monitor(stream):
    ...     while not stream.update(rng.normal(3, 1)):
    ...         pass
    """

    def __init__(
        self, stream: WaldStream | SummaryStream | WaldGroup, *, file: TextIO | None = None
    ) -> None:
        if not isinstance(stream, WaldStream | SummaryStream | WaldGroup):
            raise TypeError(
                f"Monitor shows a WaldStream, a SummaryStream or a WaldGroup, "
                f"not {type(stream).__name__}"
            )
        self._streams: dict[str, Any] = (
            dict(stream) if isinstance(stream, WaldGroup) else {"": stream}
        )
        self._file = file

    def __enter__(self) -> Self:
        self._fed_before = [stream._draws_fed() for stream in self._streams.values()]
        self._started = self._idle_until = time.monotonic()
        self._finished, self._drawing = threading.Event(), threading.Lock()
        self._statuses = self._read()
        self._compiler = CompileWatch(self._draw)
        self._screen = _screen_for(self._file)
        self._listening = contextlib.ExitStack()
        self._listening.enter_context(self._compiler.installed())
        self._thread = threading.Thread(target=self._watch, name="bwald_stream", daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._finished.set()
        try:
            with self._listening:
                self._thread.join()
                self._statuses = self._read()
            self._draw(is_last=True)
        finally:
            self._screen.close()

    def _watch(self) -> None:
        work = 0.0
        while not self._finished.wait(
            max(self._screen.pause(time.monotonic() - self._started), _PAUSE_PER_WORK * work)
        ):
            before = time.thread_time()
            self._statuses = self._read()
            self._draw()
            # The first redraw may import or compile, which says nothing about later ones.
            work = min(time.thread_time() - before, 2 * work + 0.004)

    def _read(self) -> list[Status[Any]]:
        fed, now = [stream._draws_fed() for stream in self._streams.values()], time.monotonic()
        if fed == self._fed_before:  # a sampler's tuning says nothing of its speed
            self._idle_until = now
        statuses: list[Status[Any]] = []
        for number, (label, stream) in enumerate(self._streams.items()):
            result = stream.result()
            speed = (fed[number] - self._fed_before[number]) / max(now - self._idle_until, 1e-9)
            step = min(stream._steps_fed().values(), default=0) + (stream._offset() or 0)
            has_rule = stream.stop is not None
            if isinstance(result, SummaryResult):
                statuses.append(SummaryStatus(label, result, speed, has_rule, step))
            else:
                trace = [*stream.history["statistic"].tolist(), result.statistic]
                statuses.append(WaldStatus(str(label), result, speed, has_rule, step, trace=trace))
        return statuses

    def _draw(self, *, is_last: bool = False) -> None:
        is_compiling = self._compiler.is_compiling and not is_last
        statuses = [dataclasses.replace(s, is_compiling=is_compiling) for s in self._statuses]
        try:
            with self._drawing:
                self._screen.show(statuses, time.monotonic() - self._started)
        except BrokenPipeError:  # the reader has gone, which is no reason to lose the run
            self._finished.set()


class CompileWatch(event.Listener):  # type: ignore[misc]
    """Notices when numba compiles this package's kernels, which makes a first run seem to hang.

    It calls ``notify`` as a burst begins, from the thread that compiles. That thread may hold
    the stream's lock, so no other could read the stream meanwhile.
    Loading a kernel from numba's cache raises no event.
    """

    def __init__(self, notify: Callable[[], None]) -> None:
        self._notify, self._process = notify, os.getpid()
        self._depth, self._ended = 0, -float("inf")

    @property
    def is_compiling(self) -> bool:
        return self._depth > 0 or time.monotonic() - self._ended < _LONGEST_GAP_SECONDS

    def installed(self) -> Any:
        """Return a context manager, within which this listens."""
        return event.install_listener("numba:compile", self)

    def on_start(self, started: Any) -> None:
        if self._is_ours(started):
            is_new, self._depth = not self.is_compiling, self._depth + 1
            if is_new:
                self._notify()

    def on_end(self, ended: Any) -> None:
        if self._is_ours(ended):
            self._depth, self._ended = max(self._depth - 1, 0), time.monotonic()

    def _is_ours(self, compilation: Any) -> bool:
        module = getattr(compilation.data["dispatcher"], "__module__", None) or ""
        # A forked worker inherits the listener, but has no business with our screen.
        return module.partition(".")[0] == _PACKAGE and os.getpid() == self._process


class Screen(Protocol):
    """A place where a monitor can appear."""

    def pause(self, elapsed: float) -> float:
        """Return the seconds to wait before the next showing."""

    def show(self, statuses: list[Status[Any]], elapsed: float) -> None: ...
    def close(self) -> None: ...


def _screen_for(file: TextIO | None) -> Screen:
    if file is None and _in_notebook():
        return Notebook()
    file = sys.stderr if file is None else file
    if file.isatty() and os.environ.get("TERM") != "dumb":
        if importlib.util.find_spec("rich"):
            return Terminal(file)
        print("For a live display, install rich: bwald_stream's 'live' extra.", file=file)
    return Log(file)


class Log:
    """Plain lines, ever further apart."""

    def __init__(self, file: TextIO) -> None:
        self._file = file

    def pause(self, elapsed: float) -> float:
        return min(max(0.5, elapsed / 2), _LONGEST_SILENCE_SECONDS)

    def show(self, statuses: list[Status[Any]], elapsed: float) -> None:
        for status in statuses:
            line = f"[{elapsed:6.1f} s] {status.line()}".replace("±", "+/-")
            print(encodable(line, self._file), file=self._file, flush=True)

    def close(self) -> None:
        pass


class Terminal:
    """A panel that rich redraws in place. All text is `Text`, so none is read as markup."""

    def __init__(self, file: TextIO) -> None:
        from rich.console import Console
        from rich.live import Live

        self._file = file
        self._live = Live(
            console=Console(file=file),
            auto_refresh=False,
            # Prints then appear above the panel; but output sent to a file must stay there.
            redirect_stdout=sys.stdout.isatty(),
            redirect_stderr=sys.stderr.isatty(),
        )
        self._live.start()
        self._live.console.show_cursor()  # or a signal that kills us would leave it hidden

    def pause(self, elapsed: float) -> float:
        return _REDRAW_SECONDS

    def show(self, statuses: list[Status[Any]], elapsed: float) -> None:
        from rich.console import Group

        self._live.update(Group(*map(self._box, panels(statuses))), refresh=True)

    def close(self) -> None:
        self._live.stop()

    def _box(self, panel: Panel) -> Any:
        from rich.panel import Panel as Box
        from rich.text import Text

        styles = {"T ± NSE": "bold", "recent T": "cyan", "waiting": "yellow", "advice": "yellow"}
        styles["waiting for"] = "yellow"
        width = min(self._live.console.width, 100)
        names = [wrap(encodable(name, self._file), _LONGEST_NAME) for name, _ in panel.rows]
        indent = 2 + max(8, *(len(line) for name in names for line in name))
        has_bars = encodable("█▁", self._file) == "█▁"
        body = Text(no_wrap=True)
        for (name, value), name_lines in zip(panel.rows, names, strict=True):
            if name == "progress" and panel.fraction is not None and has_bars:
                filled = round(16 * panel.fraction)
                value = f"{'█' * filled}{'░' * (16 - filled)} {value}"  # noqa: PLW2901
            elif name == "recent T" and not has_bars:
                value = value.rpartition("  ")[2]  # noqa: PLW2901
            lines = wrap(encodable(value, self._file), width - 4 - indent)
            for left, right in itertools.zip_longest(name_lines, lines, fillvalue=""):
                body.append(left.ljust(indent), "dim")
                body.append(f"{right}\n", styles.get(name, ""))
        body.rstrip()
        title = Text(encodable(panel.title, self._file))
        border = "green" if panel.fraction == 1 else "blue"
        return Box(body, title=title, title_align="left", border_style=border, width=width)


class Notebook:
    """One HTML output that is replaced in place."""

    def __init__(self) -> None:
        self._display: Any = importlib.import_module("IPython.display")
        self._handle = self._display.display(self._display.HTML(""), display_id=True)

    def pause(self, elapsed: float) -> float:
        return _REDRAW_SECONDS

    def show(self, statuses: list[Status[Any]], elapsed: float) -> None:
        parts = []
        for panel in panels(statuses):
            parts.append(as_html(panel.title, [panel.rows]))
            if panel.fraction is not None:
                parts.append(f'<p><progress value="{panel.fraction:.3f}"></progress></p>')
        text = "\n".join(status.line() for status in statuses)
        self._handle.update({"text/html": "".join(parts), "text/plain": text}, raw=True)

    def close(self) -> None:
        pass


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython.get_ipython(), "kernel") if ipython else False
