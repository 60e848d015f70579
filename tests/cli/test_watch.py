"""`bwald-stream watch`, with real files and real processes."""

import contextlib
import os
import random
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from chain_files import (
    assert_used,
    make_draws,
    rows,
    run,
    stan_csv,
    stan_head,
    stan_rows,
    strict_json,
    write,
)

SAMPLER = [sys.executable, Path(__file__).with_name("csv_sampler.py")]
ENDLESS = 5_000_000
WATCH = ["watch", "--null", "a = 0", "--json"]
EASY, IMPOSSIBLE = ["--tolerance", "0.1"], ["--tolerance", "1e-9"]
DRAWS = make_draws(20_000)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def watch(capture, *words):
    status, out, err = run(capture, *WATCH, *words)
    return status, strict_json(out) if out else None, err


def sampled(count):
    rng = random.Random(0)
    return np.array([rng.gauss(1, 1) for _ in range(count)])


def assert_sampler_is_gone():
    with pytest.raises(ProcessLookupError):
        os.kill(int(Path("sampler.pid").read_text()), 0)


@pytest.mark.parametrize(
    ("rule", "reason"),
    [
        ("--tolerance 0.1", "NSE below 0.1"),
        ("--tolerance 5%", "NSE below 5% of T"),
        ("--risk 0.01", "risk of 1%"),
        ("--risk 1% --tolerance 1e-9", "risk of 1%"),
    ],
)
def test_it_stops_when_the_rule_is_met(capsys, rule, reason):
    write(Path("chain.csv"), "a,b\n" + rows(DRAWS))
    status, result, err = watch(capsys, "chain.csv", *rule.split())
    assert (status, result["done"]) == (0, True)
    assert reason in result["stop_reason"]
    assert reason in err  # the monitor's last line
    assert result["n_draws"] < len(DRAWS)
    assert_used(result, DRAWS[: result["n_draws"], 0])


def test_stans_footer_ends_the_input_and_unequal_chains_are_used_whole(capsys):
    write(Path("1.csv"), stan_csv(DRAWS[:300]))
    write(Path("2.csv"), stan_csv(DRAWS[300:1000]))
    status, result, err = watch(capsys, "1.csv", "2.csv", *IMPOSSIBLE, "--quiet")
    assert (status, result["done"], err) == (3, False, "")
    assert "the input ended" in result["stop_reason"]
    assert_used(result, DRAWS[:1000, 0])


def test_a_timeout_ends_a_file_that_has_no_footer(capsys):
    write(Path("chain.csv"), "a,b\n" + rows(DRAWS[:30]))
    status, result, _ = watch(capsys, "chain.csv", *EASY, "--timeout", 0.1)
    assert status == 3
    assert_used(result, DRAWS[:30, 0])


def test_every_test_must_be_done(capsys):
    write(Path("chain.csv"), stan_csv(DRAWS))
    status, out, _ = run(capsys, *WATCH, "chain.csv", *EASY, "--null", "b = 100")
    assert status == 3
    assert [strict_json(line)["done"] for line in out.splitlines()] == [True, False]


def test_no_stop_comes_before_a_late_chain_that_disagrees(capsys):
    write(Path("1.csv"), stan_csv(DRAWS))
    late = threading.Timer(0.5, write, [Path("2.csv"), stan_csv(make_draws(20_000, seed=1) + 9)])
    late.start()
    status, result, _ = watch(capsys, "1.csv", "2.csv", *EASY)
    late.join()
    assert (status, result["n_draws"]) == (3, 40_000)
    assert "chains-disagree" in [problem["code"] for problem in result["problems"]]


def test_a_stalled_chain_is_named_and_holds_up_the_rest_until_the_timeout(capsys, monkeypatch):
    monkeypatch.setattr("bwald_stream._cli.watch._SECONDS_BEFORE_NOTE", -1)
    write(Path("1.csv"), stan_csv(DRAWS))
    write(Path("2.csv"), stan_head() + stan_rows(make_draws(300, seed=1)))
    status, result, err = watch(capsys, "1.csv", "2.csv", *IMPOSSIBLE, "--timeout", 1, "--quiet")
    assert (status, result["n_draws"]) == (3, 20_300)
    assert err.count("note: 2.csv: waiting for its draws") == 1


def test_no_stop_comes_before_a_chain_further_down_the_file(capsys):
    write(Path("all.csv"), "chain,a\n" + rows(DRAWS, "1,{a}") + rows(DRAWS + 9, "2,{a}"))
    status, result, _ = watch(capsys, "all.csv", *EASY, "--timeout", 0.1)
    assert (status, result["n_draws"]) == (3, 40_000)


def test_a_file_with_a_chain_column_can_stop(capsys):
    lines = (f"{i % 2},{a}\n" for i, a in enumerate(DRAWS[:, 0]))
    write(Path("all.csv"), "chain,a\n" + "".join(lines))
    assert watch(capsys, "all.csv", *EASY)[0] == 0


@pytest.mark.parametrize("name", ["chain.csv", "-", "fifo"])
def test_it_starts_the_sampler_and_ends_it(capfd, name):
    os.mkfifo("fifo")
    write(Path("chain.csv"), "a,b\n" + rows(DRAWS))  # an earlier run, which would meet the rule
    status, result, err = watch(capfd, name, *EASY, "--", *SAMPLER, name, ENDLESS)
    assert status == 0
    assert result["nse"] < 0.1
    assert_used(result, sampled(result["n_draws"]))
    assert ("sampling" in err) == (name != "-")
    assert_sampler_is_gone()


def test_in_a_terminal_the_samplers_lines_pass_through(capsys):
    screen, terminal = os.openpty()
    with os.fdopen(screen, "rb") as shown, os.fdopen(terminal, "w", buffering=1) as errors:
        words = ["chain.csv", *IMPOSSIBLE, "--quiet", "--", *SAMPLER, "chain.csv", 50]
        with contextlib.redirect_stderr(errors):
            assert watch(capsys, *words)[0] == 3
        print("end", file=errors)
        assert shown.readline() == b"sampling\r\n"


def test_it_ends_that_process_only(capfd):
    script = 'sleep 60 >/dev/null 2>&1 & echo $! >child.pid; exec "$@"'
    command = ["sh", "-c", script, "sh", *SAMPLER, "chain.csv", ENDLESS]
    assert watch(capfd, "chain.csv", *EASY, "--", *command)[0] == 0
    child = Path("child.pid").read_text().strip()
    state = subprocess.run(["ps", "-o", "state=", "-p", child], capture_output=True, check=True)
    os.kill(int(child), signal.SIGKILL)
    assert not state.stdout.startswith(b"Z")
    assert_sampler_is_gone()


def test_a_sampler_that_ignores_the_request_is_killed(capfd, monkeypatch):
    monkeypatch.setattr("bwald_stream._cli.watch._GRACE_SECONDS", 0.05)
    command = ["sh", "-c", 'trap "" TERM; exec "$@"', "sh", *SAMPLER, "chain.csv", ENDLESS]
    assert watch(capfd, "chain.csv", *EASY, "--", *command)[0] == 0
    assert_sampler_is_gone()


def test_the_commands_words_reach_it_as_they_are(capfd):
    name = "$HOME; *.csv"
    assert watch(capfd, name, *EASY, "--", *SAMPLER, name, ENDLESS)[0] == 0


@pytest.mark.parametrize("name", ["chain.csv", "-"])
@pytest.mark.parametrize(("own_status", "expected"), [(0, 3), (7, 2)])
def test_a_sampler_that_ends_first(capfd, name, own_status, expected):
    status, result, err = watch(capfd, name, *IMPOSSIBLE, "--", *SAMPLER, name, 900, own_status)
    assert status == expected
    assert_used(result, sampled(900))
    assert ("exited with status 7" in err) == bool(own_status)


def test_a_sampler_may_finish_its_work_after_the_last_draw(capfd):
    write(Path("run.csv"), stan_csv(DRAWS[:50]))
    script = "cp run.csv chain.csv; sleep 0.3; touch summary"
    assert watch(capfd, "chain.csv", *IMPOSSIBLE, "--", "sh", "-c", script)[0] == 3
    assert Path("summary").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("absent.csv --timeout 0.05", "absent.csv: the file never appeared"),
        ("absent.csv -- false", "false exited with status 1; absent.csv"),
        ("old.csv -- true", "old.csv: the file is from an earlier run"),
        ("run.h5", "not by watch"),
        ("CODAchain1.txt", "cannot be watched"),
    ],
)
def test_errors(capfd, words, cause):
    write(Path("old.csv"), stan_csv(DRAWS[:50]))
    write(Path("run.h5"), b"\x89HDF\r\n\x1a\n")
    write(Path("CODAchain1.txt"), rows(DRAWS[:50], "{i} {a}"))
    write(Path("CODAindex.txt"), "a 1 50\n")
    status, result, err = watch(capfd, *EASY, "--quiet", *words.split())
    assert (status, result, err.count("\n")) == (2, None, 1)
    assert cause in err


def test_an_error_ends_the_sampler_too(capfd):
    words = ["chain.csv", *EASY, "--null", "typo = 0", "--", *SAMPLER, "chain.csv", ENDLESS]
    status, _, err = watch(capfd, *words)
    assert status == 2
    assert "unknown name 'typo'" in err
    assert_sampler_is_gone()


def start(*words, **options):
    return subprocess.Popen(
        [sys.executable, "-m", "bwald_stream", *WATCH, *map(str, words)],
        stdout=subprocess.PIPE,
        **options,
    )


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_sampler_too(number):
    # A shell that runs the tests in the background has them ignore SIGINT, and children inherit it.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = start("chain.csv", *IMPOSSIBLE, "--", *SAMPLER, "chain.csv", ENDLESS)
    signal.signal(signal.SIGINT, previous)
    with process:
        while process.poll() is None and not Path("chain.csv").exists():
            time.sleep(0.02)
        process.send_signal(number)
        out, _ = process.communicate()
    assert process.returncode == 128 + number
    assert "interrupted" in strict_json(out)["stop_reason"]
    assert_sampler_is_gone()


def test_standard_input_need_not_close_for_a_stop():
    with start("-", *EASY, stdin=subprocess.PIPE) as process:
        process.stdin.write(("a\n" + rows(DRAWS[:5000], "{a}")).encode())
        process.stdin.flush()
        result = strict_json(process.stdout.read())
    assert process.returncode == 0
    assert_used(result, DRAWS[: result["n_draws"], 0])
