import numpy as np
import pandas as pd
import pytest
from volatility.returns import load_returns, read_returns, sp500

RETURNS = np.round(np.sin(np.arange(1, 61)), 4)
DATES = pd.bdate_range("2001-01-02", periods=60)
ROWS = [f"{date:%Y-%m-%d},{value}" for date, value in zip(DATES, RETURNS, strict=True)]
TEXT = "\n".join(["date,return", *ROWS, ""])
COLUMN = "\n".join(map(str, RETURNS))
DAY_FIRST = [f"{date:%d/%m/%y},{value}" for date, value in zip(DATES, RETURNS, strict=True)]

READABLE = {
    "plain": TEXT,
    "no header": "\n".join(ROWS),
    "one column": COLUMN,
    "one column with decimal commas": COLUMN.replace(".", ","),
    "semicolons and decimal commas": TEXT.replace(",", ";").replace(".", ","),
    "tabs": TEXT.replace(",", "\t"),
    "title, comment and empty rows": "Prices, 2001\n\n" + TEXT + ",\n# the end\n",
    "trailing commas and CRLF": TEXT.replace("\n", ",\r\n"),
    "typeset minus": TEXT.replace(",-", ",\N{MINUS SIGN}"),
    "per cent signs": "%\n".join([*ROWS, ""]),
    "full-width digits": TEXT.replace("0", "\N{FULLWIDTH DIGIT ZERO}"),
    "day first": "\n".join(DAY_FIRST),
    "pandas series": pd.Series(RETURNS).to_csv(),
    "BOM before a number": COLUMN.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "code page": TEXT.replace("return", "£ rentabilité").encode("cp1252"),
}
REFUSED = {
    "no numbers": "",
    "line 11: 'NA' is not a return": TEXT.replace(ROWS[9], "2001-01-15,NA"),
    "line 11: '1e999' is not a return": TEXT.replace(ROWS[9], "2001-01-15,1e999"),
    "line 2: '0.8x' is not a return": TEXT.replace(ROWS[0], "2001-01-02,0.8x"),
    "line 2: 'NaN' is not a return": "return\nNaN\n" + COLUMN,
    "line 61: '#N/A' is not a return": COLUMN + "\n#N/A",
    "line 2 ends at column 1": TEXT.replace(ROWS[0], "2001-01-02,"),
    "line 11 ends at column 1": TEXT.replace(ROWS[9], "2001-01-15,"),
    "line 62: 'Total' is not a date": TEXT + "Total,1.6\n",
    "one unit": TEXT.replace(ROWS[9], ROWS[9] + "%"),
    "dates run backward": "\n".join(reversed(ROWS)),
    "from oldest to newest": "\n".join(reversed(DAY_FIRST)),
    "10 returns are too few": "\n".join(ROWS[:10]),
    "if it is prices": "\n".join(map(str, 100 + RETURNS)),
    "not plain text": b"PK\x03\x04\x00\x00",
}


def write(folder, content):
    path = folder / "returns.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("form", READABLE)
def test_common_forms_give_the_same_returns(tmp_path, form):
    assert read_returns(write(tmp_path, READABLE[form])).tolist() == RETURNS.tolist()


@pytest.mark.parametrize("cause", REFUSED)
def test_a_bad_file_ends_the_script_with_the_cause(tmp_path, cause):
    with pytest.raises(SystemExit, match=rf"returns\.csv: .*{cause}"):
        load_returns(write(tmp_path, REFUSED[cause]))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(SystemExit, match=r"absent\.csv: No such file"):
        load_returns(tmp_path / "absent.csv")


def test_returns_are_mean_corrected(tmp_path):
    assert load_returns(write(tmp_path, TEXT)) == pytest.approx(RETURNS - RETURNS.mean())


def test_sp500_has_the_papers_length():
    pytest.importorskip("arch")
    assert len(sp500()) == 1_822
