"""What the monitor says in each phase of a run."""

import io
import re

import numba
import numpy as np
import pytest

import bwald_stream as bw
from feeding import fed


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(params=["log", "terminal"])
def screen(request, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "80")
    return io.StringIO() if request.param == "log" else Terminal()


def shown(stream, screen):
    with bw.Monitor(stream, file=screen):
        pass
    return re.sub(r"\x1b\[[0-9;?]*[A-Za-z]", "", screen.getvalue())


def test_before_any_draw_it_says_tuning(screen):
    text = shown(bw.WaldStream("x = 0", stop=bw.Decision()), screen)
    assert "tuning" in text
    assert "run longer" not in text


def test_in_the_burn_in_it_counts_the_steps(rng, screen):
    stream = bw.WaldStream("x = 0", burn_in=1_000)
    stream.extend_ensemble(rng.normal(size=(300, 8, 1)))
    text = shown(stream, screen)
    assert "burn-in, step 300 of 1,000" in text
    assert "run longer" not in text


def test_divergences_are_shown_whatever_else_is_wrong(rng, screen):
    stream = bw.WaldStream("x = 0")
    for chain in range(2):
        draws = 500 * chain + rng.normal(size=2_000).cumsum()
        stream.extend(draws, chain, stats={"diverging": np.arange(2_000) == 1_500})
    assert "divergences" in [problem.code for problem in stream.result().problems[1:]]
    assert "2 transitions diverged" in shown(stream, screen)


@pytest.mark.parametrize("screen", ["terminal"], indirect=True)
def test_a_panel_s_title_and_trace_cannot_be_misread(rng, screen):
    stream = fed(rng.normal(2, size=3_000), "edu = 0", names=["edu"])
    text = shown(bw.WaldGroup({"edu = 0": stream}), screen)
    recent = [*stream.history.statistic, stream.result().statistic][-16:]
    assert "─ edu = 0 ─" in text
    assert f"lowest {min(recent):.4g}, highest {max(recent):.4g}" in text


@pytest.mark.parametrize("screen", ["terminal"], indirect=True)
def test_many_tests_share_one_panel(rng, screen):
    draws = rng.normal(size=3_000)
    group = bw.WaldGroup({f"t{n}": fed(draws, f"x = {n}", stop=bw.Decision()) for n in range(8)})
    panel = shown(group, screen).rpartition("╭")[2].splitlines()
    assert [line.split()[1] for line in panel[1:11]] == [f"t{n}:" for n in range(8)] + [
        "draws",
        "progress",
    ]


@pytest.mark.parametrize(
    ("module", "is_ours"), [("bwald_stream._stats.new", True), ("user", False)]
)
def test_it_says_that_it_compiles_its_own_kernels_but_not_at_the_end(module, is_ours):
    def kernel():
        return 1

    kernel.__module__, log = module, io.StringIO()
    with bw.Monitor(bw.WaldStream("x = 0"), file=log):
        numba.njit(kernel)()
    assert ("compiling" in log.getvalue()) == is_ours
    assert "compiling" not in log.getvalue().splitlines()[-1]
