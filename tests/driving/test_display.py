"""The monitor, on a real terminal device, a pipe and a notebook kernel; and the plot."""

import io
import os
import re
import subprocess
import sys

import numpy as np
import pytest

import bwald_stream as bw
from feeding import fed
from synthetic import ar

HOSTILE = "[/bold]<script>$a_b_c$\x1b[2J"

# It feeds until the monitor has had time to redraw, then until the stop.
WATCHED_LOOP = f"""
import time, numpy as np, bwald_stream as bw
rng = np.random.default_rng(0)
stream = bw.WaldStream(bw.Hypothesis.point(0), names=[{HOSTILE!r}], stop=bw.Tolerance(0.05))
stream.extend(rng.normal(3, size=(150, 1)))
with bw.Monitor(stream):
    time.sleep(1.5)
    stream.extend(rng.normal(3, size=(3000, 1)))
    time.sleep(1.5)
    print("the user's own line")
    while not stream.update(rng.normal(3, size=1)):
        pass
"""


def test_in_a_terminal_it_redraws_a_panel_of_80_columns():
    pty = pytest.importorskip("pty")
    reader, writer = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "80", "PYTHONUTF8": "1"}
    command = [sys.executable, "-c", WATCHED_LOOP]
    with subprocess.Popen(command, stderr=writer, stdout=subprocess.PIPE, env=environment) as run:
        os.close(writer)
        written = b"".join(iter(lambda: read_or_end(reader), b"")).decode()
        assert run.stdout.read() == b"the user's own line\n"
    os.close(reader)
    assert run.returncode == 0
    assert "\x1b[2J" not in written
    assert written.rstrip().endswith("\x1b[?25h")  # the cursor is shown again
    text = re.sub(r"\x1b\[[0-9;?]*[A-Za-z]", "", written)
    assert max(map(len, text.splitlines())) == 80
    for expected in (
        "[/bold]<script>",
        "above the critical value 4.84",
        "p-value",
        "ESS",
        "a second",
        "too-few-draws",
        "more draws",
        "done: NSE below 0.05",
    ):
        assert expected in text


def read_or_end(descriptor):
    try:
        return os.read(descriptor, 65_536)
    except OSError:  # how Linux says that the terminal has closed
        return b""


def test_in_a_pipe_it_prints_plain_lines():
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    run = subprocess.run(
        [sys.executable, "-c", WATCHED_LOOP], capture_output=True, check=True, env=environment
    )
    lines = run.stderr.decode("ascii").splitlines()
    assert len(lines) >= 2
    assert all(re.match(r"\[ *[0-9.]+ s\] T = [0-9.]+ \+/- ", line) for line in lines)
    assert all(map(str.isprintable, lines))
    assert lines[-1].endswith("done: NSE below 0.05")


@pytest.mark.slow
def test_in_a_notebook_it_updates_one_output_in_place():
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    cells = [nbformat.v4.new_code_cell(code) for code in (WATCHED_LOOP, "stream.result()")]
    client = nbclient.NotebookClient(nbformat.v4.new_notebook(cells=cells))
    watched, shown = client.execute().cells
    (display,) = [output for output in watched.outputs if output.output_type == "display_data"]
    for html in (display.data["text/html"], shown.outputs[0].data["text/html"]):
        assert "NSE below 0.05" in html
        assert "&lt;script&gt;" in html
        assert "<script>" not in html


def test_a_group_shows_every_member_and_an_error_passes_through(rng):
    group = bw.WaldGroup({label: bw.WaldStream("x = 0") for label in ("first", "second")})
    log = io.StringIO()
    with pytest.raises(ValueError, match="NaN"), bw.Monitor(group, file=log):
        group.extend([*rng.normal(size=300), np.nan])
    assert re.findall(r"\] (\w+): T = n/a", log.getvalue())[-2:] == ["first", "second"]


def test_a_rule_that_cannot_be_met_is_called_out_of_reach(rng):
    log = io.StringIO()
    with bw.Monitor(fed(rng.normal(1, size=2_000), stop=bw.Tolerance(1e-12)), file=log):
        pass
    assert "out of reach" in log.getvalue()


@pytest.fixture
def plt():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    yield pyplot
    pyplot.close("all")


def by_label(axes):
    return dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))


def test_the_plot_shows_the_run(plt, rng):
    x = 2 + ar(rng, 0.5, 9_000) + 100 * 0.98 ** np.arange(9_000)
    stream = fed(x, burn_in="auto", stop=bw.Tolerance(0.3))
    result = stream.result()
    _, given = plt.subplots(2)
    assert stream.plot(given) == tuple(given)
    upper, lower = map(by_label, given)
    assert upper["T"].get_xydata()[-1].tolist() == [9_000, result.statistic]
    assert upper["critical value (5%)"].get_ydata()[0] == result.critical_value
    assert upper["burn-in"].get_width() == result.n_discarded > 0
    assert upper["stop"].get_xdata()[0] == 9_000
    assert lower["NSE"].get_ydata()[-1] == result.nse
    assert set(lower["tolerance"].get_ydata()) == {0.3}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("draws", [0, 1, 150])
def test_a_short_run_with_an_odd_name_plots(plt, rng, draws):
    stream = fed(rng.normal(size=draws), bw.Hypothesis.point(0), names=[HOSTILE])
    upper, _ = stream.plot()
    upper.figure.savefig(io.BytesIO())  # as mathematics, the name would fail to parse
    assert "$a_b_c$" in upper.get_title()
