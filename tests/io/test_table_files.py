"""Plain tables, as people and programs save them."""

import bz2
import gzip
import io
import lzma
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import bwald_stream as bw
from chain_files import assert_used, make_draws, read, rows, write

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DRAWS = make_draws()
CLEAN = "a,b\n" + rows(DRAWS)
FRAME = pd.DataFrame(DRAWS, columns=["a", "b"])


def with_line(text, number, line):
    lines = text.splitlines(keepends=True)
    return "".join([*lines[: number - 1], f"{line}\n", *lines[number - 1 :]])


def saved_by_numpy(**options):
    text = io.StringIO()
    np.savetxt(text, DRAWS, **options)
    return text.getvalue()


def zipped(text, *others):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        for name in ("chain.csv", *others):
            file.writestr(name, text)
    return archive.getvalue()


XZ, BZIP2 = lzma.compress(CLEAN.encode()), bz2.compress(CLEAN.encode())
HALVES = CLEAN[:99].encode(), CLEAN[99:].encode()
SAME_DRAWS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page in another column": ("a,b,größe\n" + rows(DRAWS, "{a},{b},é")).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "dos end mark": CLEAN + "\x1a",
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip in two members": gzip.compress(CLEAN[:99].encode()) + gzip.compress(CLEAN[99:].encode()),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "xz": XZ,
    "xz in two padded streams": b"".join(lzma.compress(half) + bytes(4) for half in HALVES),
    "bzip2": BZIP2,
    "bzip2 in two quick streams": b"".join(bz2.compress(half, 1) for half in HALVES),
    "a name like bzip2's mark": "BZh9,a,b\n" + rows(DRAWS, "1,{a},{b}"),
    "zip": zipped(CLEAN),
    "zip from a Mac": zipped(CLEAN, "__MACOSX/._chain.csv", "run/.DS_Store"),
    "zip of gzip": zipped(gzip.compress(CLEAN.encode())),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": "  a     b\n" + rows(DRAWS, "{a:12} \t{b:12} "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": "a,b\n" + rows(DRAWS, '"{a}","{b}"').replace(".", ","),
    "quoted and padded": ' "a" , "b" \n' + rows(DRAWS, ' "{a}" , {b} '),
    "single-quoted header": "'a','b'\n" + rows(DRAWS),
    "R write.csv": '"","a","b"\n' + rows(DRAWS, '"{i}",{a},{b}'),
    "R write.csv2": '"";"a";"b"\n' + rows(DRAWS, '"{i}";{a};{b}').replace(".", ","),
    "R write.table": '"a" "b"\n' + rows(DRAWS, '"{i}" {a} {b}'),
    "R write.table unquoted": "a,b\n" + rows(DRAWS, "{i},{a},{b}"),
    "pandas": FRAME.to_csv(),
    "numpy header": saved_by_numpy(header="a b"),
    "numpy header with commas": saved_by_numpy(header="a,b"),
    "numpy header and a remark": saved_by_numpy(header="a,b\nseed=1,thin=2", delimiter=","),
    "CosmoSIS": "#a\tb\tpost\n#sampler=metropolis\n## CITE b, a\n## CITE this\n"
    + rows(DRAWS, "{a}\t{b}\t-{a}").replace("--", ""),
    "a quoted comment": '"#a","b"\n' + rows(DRAWS),
    "a remark under the header": saved_by_numpy(header="a b\nsecond try"),
    "a remark above the header": saved_by_numpy(header="second try\na b"),
    "a remark with the names": saved_by_numpy(header="a,b\nb a", delimiter=","),
    "title": "Posterior draws\n\n" + CLEAN,
    "title as wide as the table": "Run of Monday, second try\n" + CLEAN,
    "title with a number": "Chain 1\n" + CLEAN.replace(",", " "),
    "title padded by a spreadsheet": "Draws,\nSeed,12\n,\n" + CLEAN,
    "excel's sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "blank lines": with_line("\n" + CLEAN, 50, "  ") + "\n\n",
    "rows of separators": with_line(CLEAN, 50, ",") + '"",""\n',
    "comments": with_line("# made by hand\n" + CLEAN, 50, '  # 5", 6'),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "trailing separators in rows": "a,b\n" + rows(DRAWS, "{a},{b},"),
    "trailing separator in header": "a,b,\n" + rows(DRAWS),
    "unnamed last column": "a,b,\n" + rows(DRAWS, "{a},{b},{i}"),
    "empty last column": "a,b,c\n" + rows(DRAWS, "{a},{b},"),
    "a number among the names": "a,b,2020\n" + rows(DRAWS, "{a},{b},{i}"),
    "untested names repeat": "c,a,c,b\n" + rows(DRAWS, "1,{a},2,{b}"),
    "unquoted brackets": "c[1,1],a,c[1, 2],b\n" + rows(DRAWS, "1,{a},2,{b}"),
    "gaps in another column": "c,a,d,b\n" + rows(DRAWS, "NA,{a},,{b}"),
    "spreadsheet errors come first": "c,a,b\n" + rows(DRAWS, "#N/A,{a},{b}"),
    "text with delimiters": "a,c,b\n" + rows(DRAWS, '{a},"x; ""y"", 1 2",{b}'),
    "text with line breaks": "a,c,b\n" + rows(DRAWS, '{a},"x\n\n# 1,2",{b}'),
    "text with a stray quote": "a,c,b\n" + rows(DRAWS, '{a},5" disk,{b}'),
    "text with a NUL": CLEAN.replace("\n", ",x\n").replace("x", "x\0", 1),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "fortran exponents": "a,b\n" + rows(DRAWS, "{a:.9E},{b:+.9E}").replace("E", "D"),
    "no final newline": ("a,b,c\n" + rows(DRAWS, "{a},{b},1")).rstrip(),
}


@pytest.mark.parametrize("content", SAME_DRAWS.values(), ids=SAME_DRAWS)
def test_a_saved_file_gives_the_clean_result(tmp_path, content):
    assert_used(read(write(tmp_path / "chain", content)), DRAWS)


HEADERLESS = {
    "commas": rows(DRAWS),
    "numpy": saved_by_numpy(),
    "byte-order mark": rows(DRAWS).encode("utf-8-sig"),
    "decimal commas": rows(DRAWS, "{a};{b}").replace(".", ","),
    "title": "Draws\n" + rows(DRAWS),
    "remark": "# seed: 12\n" + rows(DRAWS, "{a} {b}"),
    "pandas with its index": pd.DataFrame(DRAWS).to_csv(),
}


@pytest.mark.parametrize("content", HEADERLESS.values(), ids=HEADERLESS)
def test_columns_without_a_header_go_by_position_or_by_given_names(tmp_path, content):
    path = write(tmp_path / "chain", content)
    assert_used(read(path, "x[1] = 0"), DRAWS[:, 1])
    assert_used(read(path, names=["b", "a"]), DRAWS[:, ::-1])


def test_the_column_numbers_of_pandas_are_not_a_draw(tmp_path):
    path = write(tmp_path / "chain", pd.DataFrame(DRAWS).to_csv(index=False))
    with pytest.warns(UserWarning, match="line 1 was taken to number the columns"):
        assert_used(read(path, "x = 0"), DRAWS)


@pytest.mark.parametrize("mark", ".,")
def test_one_column(tmp_path, mark):
    path = write(tmp_path / "chain", "a\n" + rows(DRAWS, "{a}").replace(".", mark))
    assert_used(read(path, "a = 0"), DRAWS[:, 0])


@pytest.mark.parametrize("marks", [",.", ".,", "\xa0,", "'."])
def test_thousands_separators_beside_decimals(tmp_path, marks):
    large = (DRAWS * 2000).round(2)
    text = rows(large, "{a:,.2f};{b:,.2f}").translate(str.maketrans(",.", marks))
    assert_used(read(write(tmp_path / "chain", "a;b\n" + text)), large)


def test_the_decimal_mark_may_first_show_after_a_long_run_of_whole_numbers(tmp_path):
    text = "a;b\n" + "1;2\n" * 300_000 + rows(DRAWS, "{a};{b}").replace(".", ",")
    expected = np.vstack([np.tile([1, 2], (300_000, 1)), DRAWS])
    assert_used(read(write(tmp_path / "chain", text)), expected)


@pytest.mark.parametrize(
    ("name", "saved_as", "encoding"),
    [("größe", "cp1252", None), ("бета", "cp1251", "cp1251"), ("表", "shift_jis", "shift_jis")],
)
def test_names_in_a_code_page(tmp_path, name, saved_as, encoding):
    path = write(tmp_path / "chain", CLEAN.replace("a", name).encode(saved_as))
    assert_used(read(path, f"{name} = 0", encoding=encoding), DRAWS[:, 0])


def test_a_name_lost_to_a_code_page_points_to_the_encoding(tmp_path):
    path = write(tmp_path / "chain", CLEAN.replace("a", "бета").encode("cp1251"))
    with pytest.raises(ValueError, match=r"(?s)unknown name.*not UTF-8.*--encoding"):
        read(path, "бета = 0")


def test_accents_stored_apart_match_accents_as_typed(tmp_path):
    path = write(tmp_path / "chain", CLEAN.replace("a", "e\u0301"))
    assert_used(read(path, "\xe9 = 0"), DRAWS[:, 0])


@pytest.mark.parametrize("line", [2, 50])
@pytest.mark.parametrize(
    "value", ["", "NA", "nan", "-inf", "1e999", "abc", "1_0", "0x1f", "1.5.2", "1 2", "#DIV/0!"]
)
def test_a_bad_value_is_located_if_tested_and_harmless_if_not(tmp_path, line, value):
    path = write(tmp_path / "chain.csv", with_line(CLEAN, line, f"{value},0.25"))
    with pytest.raises(ValueError, match=rf"chain.csv, line {line}, column 1 \('a'\): "):
        read(path)
    assert_used(read(path, "b = 0"), np.append(DRAWS[:, 1], 0.25))


def test_line_numbers_count_every_line_of_a_long_file(tmp_path):
    text = 'a,c,b\r\n\r\n# remark\r\n1,"x\r\ny",2\r\n' + "0.5,x,0.25\r\n" * 200_000 + "1,x,?\r\n"
    with pytest.raises(ValueError, match=r"line 200006, column 3 \('b'\): '\?' is not a number"):
        read(write(tmp_path / "chain", text))


REFUSED = {
    "empty": ("", "it is empty"),
    "blank": ("\n \n", "it is empty"),
    "comments alone": ("# a\n", "no draws"),
    "header alone": ("a,b\n", "no draws"),
    "prose": ("Dear reader,\nthis is a letter.\nIt has no draws.\n", "not a chain"),
    "json": ('{\n"a": [\n' + rows(DRAWS, "{a},") + "1]}\n", "not a chain"),
    "binary": (np.random.default_rng(0).bytes(5000), "not a chain"),
    "zip of two": (zipped(CLEAN, "other.csv"), "zip archive"),
    "cut zip": (zipped(CLEAN)[:-30], "damaged"),
    "damaged zip": (zipped(CLEAN).replace(b"a,b", b"b,a"), "damaged.*CRC"),
    "cut xz": (XZ[:-8], "xz data are cut short"),
    "damaged xz": (XZ[:99] + bytes(8) + XZ[107:], "xz data are damaged"),
    "cut bzip2": (BZIP2[:-8], "bzip2 data are cut short"),
    "damaged bzip2": (BZIP2[:10] + bytes(4) + BZIP2[14:], "bzip2 data are damaged"),
    "rds in xz": (lzma.compress(b"X\n\0\0\0\3" + bytes(40)), "readRDS"),
    "rds in bzip2": (bz2.compress(b"X\n\0\0\0\3" + bytes(40)), "readRDS"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-30], "cut short"),
    "damaged gzip": (gzip.compress(CLEAN.encode())[:-8] + bytes(8), "damaged"),
    "cut utf-16": (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
    "short row": (with_line(CLEAN, 9, "0.5"), "line 9: expected 2 values, but found 1"),
    "long row": (with_line(CLEAN, 9, "0,5,1"), "line 9: expected 2 values, but found 3"),
    "decimal commas among commas": (CLEAN.replace(".", ","), "2 names, but the rows have 4"),
    "a name is missing": ("a,b\n" + rows(DRAWS, "{a},{b},{a}"), "2 names, but the rows have 3"),
    "two files in one": (CLEAN + CLEAN, "line 62: the header comes again"),
    "a tested name repeats": ("a,b,a\n" + rows(DRAWS, "{a},{b},1"), "2 columns are called 'a'"),
    "open quote": (with_line(CLEAN, 50, '"0.5,1'), "a quote is never closed"),
    "mixed marks": (with_line(CLEAN.replace(",", ";"), 9, "1,234;1"), "line 9, .* is ambiguous"),
    "a point among commas": (
        with_line(SAME_DRAWS["decimal commas"], 9, "1.234;1"),
        "line 9, .* is ambiguous",
    ),
    "thousands or decimals": ("a\tb\n1,234\t5\n2,345\t987\n", "decimals or thousands"),
    "one column or two": (rows(DRAWS, "{a}").replace(".", ","), "add a header"),
    "a gap in the chain column": ("chain,a,b\n1,1,2\n,2,3\n", "line 3, .* does not name a chain"),
    "a fraction for a chain": ("chain,a,b\n" + rows(DRAWS, "{a},{a},{b}"), "does not name a chain"),
    "two chain columns": ("chain,.chain,a,b\n1,1,2,3\n", "both 'chain' and '.chain'"),
}


@pytest.mark.parametrize(("content", "cause"), REFUSED.values(), ids=REFUSED)
def test_a_refusal_is_one_line_with_the_file_and_the_cause(tmp_path, content, cause):
    path = write(tmp_path / "chain", content)
    with pytest.raises(ValueError, match=rf"\A{re.escape(str(path))}.*{cause}.*\Z"):
        read(path)


def test_a_last_line_that_stops_short_is_left_out_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="line 62 has no line end.*left out"):
        assert_used(read(write(tmp_path / "chain", CLEAN + "0.5")), DRAWS)


def test_a_tested_value_with_no_line_end_is_read_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="line 61 has no line end, but was read"):
        assert_used(read(write(tmp_path / "chain", CLEAN.rstrip())), DRAWS)


@pytest.mark.parametrize("column", ["chain", "Chain", ".chain", "chain__"])
@pytest.mark.parametrize("labels", [("1", "2", "1", "2"), ("left", "right", '"left"', "right")])
def test_a_chain_column_separates_chains(tmp_path, column, labels):
    draws = make_draws(800)
    lines = (f"{a},{labels[i % 4]},{b}\n" for i, (a, b) in enumerate(draws))
    result = read(write(tmp_path / "chain", f"a,{column},b\n" + "".join(lines)))
    apart = bw.wald_test([draws[::2], draws[1::2]], "x = 0")
    assert_used(result, draws)
    assert result.nse == pytest.approx(apart.nse, rel=1e-9)
    assert result.nse != pytest.approx(bw.wald_test(draws, "x = 0").nse, rel=1e-9)


@pytest.mark.parametrize("summary", [FRAME.agg(["mean"]), FRAME.describe()])
def test_summary_rows_under_row_names_are_not_draws(tmp_path, summary):
    path = write(tmp_path / "chain.csv", pd.concat([FRAME, summary]).to_csv())
    with pytest.raises(ValueError, match=f"line {len(FRAME) + 2}: the row .* is a summary"):
        read(path)


def test_two_comments_that_could_be_the_header_get_a_note(tmp_path):
    path = write(tmp_path / "chain", saved_by_numpy(header="about a\na b"))
    with pytest.warns(UserWarning, match="from line 2, but line 1"):
        assert_used(read(path, "a = 0"), DRAWS[:, 0])


def labelled_chains(path, labels, draws):
    parts = zip(labels, np.split(draws, len(labels)), strict=True)
    return write(path, "chain;a;b\n" + "".join(rows(x, f"{c};{{a}};{{b}}") for c, x in parts))


@pytest.mark.parametrize(
    "labels",
    [("1.000e+00", "2.000e+00"), ("1.1", "1.2"), (f"{2**53}.0", f"{2**53 + 1}.0"), ("1e999", "x")],
)
def test_a_chains_label_may_look_like_any_number(tmp_path, labels):
    assert read(labelled_chains(tmp_path / "chains", labels, DRAWS)).chains == 2


@pytest.mark.parametrize("count", [60, 480_000], ids=["at once", "in stretches"])
def test_two_spellings_of_a_number_are_two_chains_with_a_note(tmp_path, count):
    labels = "01", "1.10", "7", "007", "1.1", "1"
    path = labelled_chains(tmp_path / "chains", labels, np.resize(make_draws(997), (count, 2)))
    with pytest.warns(UserWarning, match="'7' and '007' .* different labels") as notes:
        assert read(path).chains == 6
    assert len(notes) == 1


def test_a_whole_number_as_two_programs_print_it_is_one_chain_with_a_note(tmp_path):
    path = labelled_chains(tmp_path / "chains", ("1", "2", "1.0", "2e0", "1.000e+00"), DRAWS)
    with pytest.warns(UserWarning, match="'1' and '1.0' .* one label"):
        assert read(path).chains == 2
