"""Reading a file as it is written, one look at a time."""

import gzip
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bwald_stream as bw
from bwald_stream._io.readers.detect import read_text
from bwald_stream._io.request import Request
from bwald_stream._io.source import Source, follow
from chain_files import ADAPTATION, NULL, make_draws, rows, stan_head, stan_rows, write

DRAWS = make_draws(50)
PLAIN = "a,b\n" + rows(DRAWS)
STAN = stan_head(save_warmup=1) + stan_rows(make_draws(20, seed=1)) + ADAPTATION + stan_rows(DRAWS)
QUOTED = "Título\na;c;b\n" + rows(DRAWS, '{a};"é\n;";{b}').replace(".", ",")


def batches_of(source):
    return read_text(source, Request(bw.WaldStream(NULL)))


def available(batches):
    """Return the draws up to the first pause, or the end."""
    taken = itertools.takewhile(lambda batch: batch is not None, batches)
    return [[a, b] for (chunk,) in taken for a, b in zip(*map(chunk.values.get, "ab"), strict=True)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "content",
    [
        STAN.encode(),
        gzip.compress(STAN.encode()),
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        QUOTED.replace("\n", "\r\n").encode("utf-16"),
    ],
    ids=["stan", "gzip", "crlf", "utf-16"],
)
@given(sizes=st.lists(st.integers(0, 400), min_size=1, max_size=9).filter(lambda s: sum(s) > 60))
def test_where_the_writer_pauses_changes_nothing(content, sizes):
    ends = itertools.accumulate(itertools.cycle(sizes), initial=0)
    bounds = itertools.takewhile(lambda pair: pair[0] < len(content), itertools.pairwise(ends))
    source = Source("chain", None, (content[a:b] for a, b in bounds), is_growing=True)
    assert available(filter(None, batches_of(source))) == DRAWS.tolist()


@pytest.mark.parametrize(("text", "start"), [(PLAIN, ""), (STAN, "0,1,1,")], ids=["plain", "stan"])
def test_a_half_written_number_waits_for_its_line_end(tmp_path, text, start):
    batches = batches_of(follow(str(tmp_path / "chain.csv")))
    assert available(batches) == []
    with write(tmp_path / "chain.csv", text).open("ab", buffering=0) as file:
        assert available(batches) == DRAWS.tolist()
        for character in f"{start}0.5,1.25e-07":
            file.write(character.encode())
            assert available(batches) == []
        file.write(b"\n")
        assert available(batches) == [[0.5, 1.25e-07]]


def test_a_half_written_number_is_not_read_even_at_the_end(tmp_path):
    path = write(tmp_path / "chain.csv", PLAIN + "0.5,1.25")
    batches = filter(None, batches_of(follow(str(path), timeout=0.01)))
    with pytest.warns(UserWarning, match="line 52 has no line end"):
        assert available(batches) == DRAWS.tolist()


def test_a_misspelt_name_is_reported_before_stan_has_a_draw(tmp_path):
    batches = batches_of(follow(str(write(tmp_path / "chain.csv", stan_head("a,c")))))
    with pytest.raises(ValueError, match="unknown name 'b'"):
        next(batches)


CHANGES = {
    "truncated": lambda path: write(path, PLAIN[:100]),
    "overwritten": lambda path: write(path, "a,b\n" + rows(make_draws(500, seed=1))),
    "replaced": lambda path: write(path.with_name("new"), PLAIN + rows(DRAWS)).replace(path),
    "removed": lambda path: path.unlink(),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_file_that_changes_underfoot_is_reported(tmp_path, change):
    path = write(tmp_path / "chain.csv", PLAIN)
    batches = batches_of(follow(str(path)))
    assert available(batches) == DRAWS.tolist()
    CHANGES[change](path)
    with pytest.raises(ValueError, match=f"chain.csv: the file was {change}"):
        next(batches)


def test_an_earlier_runs_file_is_passed_over_until_it_is_written_again(tmp_path):
    path = write(tmp_path / "chain.csv", "a,b\n" + rows(np.ones((500, 2))))
    batches = batches_of(follow(str(path), has_writer_ended=lambda: False))
    assert available(batches) == []
    write(path, PLAIN)
    assert available(batches) == DRAWS.tolist()
