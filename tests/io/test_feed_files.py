"""The readers as Python sees them."""

import gzip
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import bwald_stream as bw
from chain_files import (
    NULL,
    assert_used,
    make_draws,
    read,
    rows,
    stan_head,
    write,
)

FIRST, SECOND = make_draws(600), make_draws(400, seed=1)
BOTH = np.vstack([FIRST, SECOND])


@pytest.fixture
def paths(tmp_path):
    return [
        write(tmp_path / "1.csv", "a,b\n" + rows(FIRST)),
        write(tmp_path / "2.csv", "b;a\n" + rows(SECOND, "{b};{a}")),
    ]


def test_each_file_is_a_chain_whose_columns_go_by_name(paths):
    result = bw.feed_files(paths, bw.WaldStream(NULL, burn_in=50))
    assert_used(result, np.vstack([FIRST[50:], SECOND[50:]]))
    assert result.nse == pytest.approx(bw.wald_test([FIRST, SECOND], "x = 0", burn_in=50).nse)


def test_a_group(paths):
    group = bw.WaldGroup({"b": bw.WaldStream("b = 1"), "product": bw.WaldStream("a * b = 0")})
    results = bw.feed_files(paths, group)
    assert_used(results["b"], BOTH[:, 1] - 1)
    assert_used(results["product"], BOTH.prod(axis=1))


def test_a_function_gets_a_mapping_of_the_columns(paths):
    assert_used(read(paths, bw.Hypothesis.function(lambda draw: draw["b"] ** 2)), BOTH[:, 1] ** 2)


def test_positions_are_those_of_the_first_file(paths):
    assert_used(read(paths, bw.Hypothesis.linear([1, -2])), BOTH @ [1, -2])


def test_given_names_do_not_relabel_a_header(paths):
    assert_used(read(paths, names=["b", "a"]), BOTH)
    with pytest.raises(ValueError, match=r"1\.csv: unknown name 'c'"):
        read(paths, "c = 0", names=["c", "d"])


def test_a_stop_rule_is_judged_on_all_the_draws(tmp_path):
    path = write(tmp_path / "chain.csv", "a,b\n" + rows(make_draws(20_000)))
    nse = read(path).nse
    assert bw.feed_files(path, bw.WaldStream(NULL, stop=bw.Tolerance(1.001 * nse))).done
    assert not bw.feed_files(path, bw.WaldStream(NULL, stop=bw.Tolerance(0.999 * nse))).done


def test_a_problem_names_the_file(tmp_path):
    chains = {"1": FIRST, "2": SECOND, "astray": make_draws(600, seed=2) + 30}
    result = read([write(tmp_path / name, "a,b\n" + rows(c)) for name, c in chains.items()])
    assert any("astray" in problem.message for problem in result.problems)


def test_different_columns(paths):
    write(paths[1], "a,b,c\n" + rows(SECOND, "{a},{b},1"))
    with pytest.raises(ValueError, match=r"different columns: only .*2\.csv has 'c'"):
        read(paths)


def test_a_file_never_counts_twice(paths, tmp_path):
    (tmp_path / "link.csv").hardlink_to(paths[0])
    with pytest.raises(ValueError, match="given twice"):
        read([paths[0], tmp_path / "link.csv"])
    stream = bw.WaldStream(NULL)
    bw.feed_files(paths[0], stream)
    with pytest.raises(ValueError, match="has its draws already"):
        bw.feed_files(paths, stream)


def test_a_refusal_leaves_the_stream_as_it_was(paths, tmp_path):
    stream = bw.WaldStream(NULL)
    bw.feed_files(paths[0], stream)
    before = stream.result()
    with pytest.raises(ValueError, match="line 3"):
        bw.feed_files([paths[1], write(tmp_path / "bad.csv", "a,b\n1,2\n3,NA\n")], stream)
    assert stream.result() == before
    assert_used(bw.feed_files(paths[1], stream), BOTH)


@pytest.mark.parametrize(
    ("options", "kind"),
    [({"encoding": "base64"}, ValueError), ({"weights": None}, TypeError)],
)
def test_bad_options(paths, options, kind):
    with pytest.raises(kind, match=next(iter(options))):
        read(paths, **options)


def test_no_files():
    with pytest.raises(ValueError, match="no files"):
        read([])


@pytest.mark.slow
@pytest.mark.parametrize("pack", [bytes, lambda data: gzip.compress(data, 1)], ids=["text", "gzip"])
def test_memory_does_not_grow_with_the_file(tmp_path, pack):
    wide = np.random.default_rng(0).normal(size=(len(FIRST), 55)).round(6)
    stretch = "".join(",".join(map(str, row)) + "\n" for row in wide.tolist())
    head = stan_head("a,b," + ",".join(f"c.{i}" for i in range(50)))

    def peak(repeats):
        path = write(tmp_path / "output.csv", pack((head + stretch * repeats).encode()))
        tracemalloc.start()
        try:
            assert read(path).n_draws == repeats * len(FIRST)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(2)  # compiles
    assert peak(80) < 1.25 * peak(20)


def test_text_needs_no_optional_library(paths):
    program = (
        "import sys; from bwald_stream._cli.main import main; main(sys.argv[1:]);"
        "sys.exit(sorted({'pandas', 'pyarrow', 'xarray', 'matplotlib'} & set(sys.modules)) or 0)"
    )
    words = [sys.executable, "-c", program, "test", *paths, "--null", NULL]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
