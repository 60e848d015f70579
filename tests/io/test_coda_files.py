"""CODA chains and their index."""

import bz2
import gzip
import lzma

import pytest

from chain_files import assert_used, make_draws, read, rows, write

DRAWS = make_draws()
CHAIN = rows(DRAWS, "{i}  {a}") + rows(DRAWS, "{i}  NA") + rows(DRAWS, "{i}  {b}")
INDEX = "a 1 60\nc[1,2] 61 120\nb 121 180\n"


def save(folder, chain=CHAIN, index=INDEX):
    write(folder / "CODAindex.txt", index)
    return write(folder / "CODAchain1.txt", chain)


@pytest.mark.parametrize(
    ("chain", "index"),
    [
        ("CODAchain1.txt", "CODAindex.txt"),
        ("run_chain12.txt", "run_index.txt"),
        ("coda1.txt", "codaIndex.txt"),
        ("line1.out", "line1.ind"),
        ("line1.out", "line.ind"),
    ],
)
def test_the_index_is_found_beside_the_chain(tmp_path, chain, index):
    write(tmp_path / "other_index.txt", "b 1 60\na 61 120\nc 121 180\n")
    paths = [write(tmp_path / index, INDEX), write(tmp_path / chain, CHAIN)]
    assert_used(read(paths[1]), DRAWS)
    assert_used(read(paths), DRAWS)
    with pytest.raises(ValueError, match="this is a CODA index"):
        read(paths[0])


def test_both_files_as_windows_saves_them(tmp_path):
    chain, index = (t.replace(" ", "\t", 1).replace("\n", "\r\n\r\n") for t in (CHAIN, INDEX))
    assert_used(read(save(tmp_path, chain.encode("utf-16"), index.encode("utf-8-sig"))), DRAWS)


@pytest.mark.parametrize(("ending", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_both_files_compressed(tmp_path, ending, module):
    write(tmp_path / f"CODAindex.txt.{ending}", module.compress(INDEX.encode()))
    chain = write(tmp_path / f"CODAchain1.txt.{ending}", module.compress(CHAIN.encode()))
    assert_used(read(chain), DRAWS)


def test_variables_longer_than_a_block_are_paired(tmp_path):
    draws = make_draws(70_000)
    chain = rows(draws, "{i}\t{b}") + rows(draws, "{i}\t{a}")
    assert_used(read(save(tmp_path, chain, "b 1 70000\na 70001 140000\n")), draws)


def test_a_variable_monitored_for_less_time_can_be_tested_alone(tmp_path):
    path = save(tmp_path, rows(DRAWS, "{i} {a}") + rows(DRAWS[:9], "{i} {b}"), "a 1 60\nb 61 69\n")
    assert_used(read(path, "b = 0"), DRAWS[:9, 1])
    with pytest.raises(ValueError, match="monitored at different iterations"):
        read(path)


REFUSED = {
    "cut short": (CHAIN[: CHAIN.rindex("50  ")], INDEX, "169 rows, but its index .* lists 180"),
    "too long": (CHAIN + "61 0.5\n", INDEX, "181 rows"),
    "another run's index": (CHAIN.replace("NA", "1"), "a 1 90\nb 91 180\n", "not its index"),
    "other iterations": (
        rows(DRAWS, "{i} {a}") + rows(DRAWS, "{i}0 {b}"),
        "a 1 60\nb 61 120\n",
        "different iterations",
    ),
    "bad value": (CHAIN, "a 1 60\nb 61 120\nc 121 180\n", r"line 61, column 2 \('b'\): 'NA'"),
    "bad index": (CHAIN, "a 1 60\nb 61\n", "CODAindex.txt, line 2"),
    "overlap": (CHAIN, "a 1 60\nb 60 180\n", "overlap"),
    "empty index": (CHAIN, "", "index is empty"),
}


@pytest.mark.parametrize(("chain", "index", "cause"), REFUSED.values(), ids=REFUSED)
def test_refusals(tmp_path, chain, index, cause):
    with pytest.raises(ValueError, match=cause):
        read(save(tmp_path, chain, index))


def test_without_an_index_the_variables_are_not_run_together(tmp_path):
    path = write(tmp_path / "CODAchain1.txt", rows(DRAWS, "{i} {a}") + rows(DRAWS, "{i} {b}"))
    with pytest.raises(ValueError, match=r"no index such as CODAindex\.txt"):
        read(path, "x[1] = 0")


def test_names_make_it_a_plain_table(tmp_path):
    path = write(tmp_path / "trace.txt", rows(DRAWS, "{i} {a}"))
    assert_used(read(path, "a = 0", names=["iteration", "a"]), DRAWS[:, 0])
