"""Hostile sizes cost flat memory, and many chains cost time in proportion."""

import cProfile
import gzip
import lzma
import pstats
import subprocess
import sys

import pytest

from chain_files import assert_used, make_draws, read, rows, write

# The cap is what the interpreter holds once it has read a small file, and 200 MB more.
CAPPED = """
import resource, sys
import bwald_stream as bw

def outcome(path):
    try:
        return bw.feed_files(path, bw.WaldStream("a = 0")).n_draws
    except ValueError as error:
        return str(error)[-100:]

outcome(sys.argv[1])
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + 200_000_000,) * 2)
for path in sys.argv[2:]:
    print(outcome(path))
"""
TABLE = ("a,b\n" + rows(make_draws(60))).encode()
# What opens a file, a megabyte that is repeated, how often, and what comes of it.
HUGE = [
    (b"", b"#\n" * 500_000, 20, "empty"),
    (b"", b"# remark \n" * 100_000, 300, "100,000 lines"),
    (b"", b"#" + b"x" * 1_000_000 + b"\n", 300, "32 MB, of comments"),
    (b"", b"1," * 500_000, 100, "one line runs past"),
    (TABLE + b'1,"', b"x" * 1_000_000 + b"\n", 300, "never closed"),
    (TABLE, b"\n" * 1_000_000, 20, "60"),
    (TABLE, b"#" + b"x" * 1_000_000 + b"\n", 300, "60"),
]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_endless_comments_blanks_and_lines_under_a_cap_on_memory(tmp_path):
    paths = [
        write(tmp_path / f"{n}.gz", gzip.compress(start) + gzip.compress(repeated) * times)
        for n, (start, repeated, times, _) in enumerate(HUGE)
    ]
    paths[-1].write_bytes(lzma.compress(TABLE + HUGE[-1][1] * HUGE[-1][2], preset=0))
    words = [sys.executable, "-c", CAPPED, write(tmp_path / "small", TABLE), *paths]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    assert done.stderr == ""
    for line, (*_, expected) in zip(done.stdout.splitlines(), HUGE, strict=True):
        assert expected in line


@pytest.mark.slow
def test_the_work_is_in_proportion_to_the_chains(tmp_path):
    def calls(chains):
        draws = make_draws(chains)
        path = write(tmp_path / "chains.csv", "chain,a,b\n" + rows(draws, "{i},{a},{b}"))
        with cProfile.Profile() as profile:
            result = read(path)
        assert_used(result, draws)
        return pstats.Stats(profile).total_calls

    calls(50)  # compiles
    assert calls(1200) < 4.2 * calls(300)
