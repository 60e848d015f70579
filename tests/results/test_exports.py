"""Results as pandas frames, and as Markdown and LaTeX that real parsers read back."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest

import bwald_stream as bw
from feeding import result_of

NAMES = [
    *("b_x", "50%", "a|b", "<b>", "[1]", "*x*", "_u_", "$a^2$", "R&D", "&lt;", "#{n}", "~~s~~"),
    *("a\\b", "\\|", "x--y", "`c`", "[l](u)", "!`", '"q"', "é"),
]
GREEK = ["σ", "Δβ₀", "χ²", "Α"]


@pytest.fixture
def results(rng):
    draws, names = rng.normal([3, 0.1, -40], size=(4_000, 3)), list("abc")
    streams = {
        "first": bw.WaldStream("a = 1", names=names, alternative="greater"),
        "both": bw.WaldStream("b = c = 0", names=names, alpha=0.01),
        "early": bw.WaldStream("a = 0", names=names, burn_in=5_000),
    }
    group = bw.WaldGroup(streams)
    group.extend(draws)
    return group.result()


def named(rng, names):
    """Return a group's results, with each name as a label and as a parameter."""
    draws, null = rng.normal(-5, size=(600, 1)), bw.Hypothesis.point(0)
    return bw.WaldGroupResult({name: result_of(draws, null, names=[name]) for name in names})


def test_a_group_s_frame_has_a_row_for_each_test(results):
    frame = results.to_frame()
    assert list(frame.index) == ["first", "both", "early"]
    for field in ("statistic", "nse", "wald", "df", "pvalue", "reject", "hypothesis", "n_draws"):
        np.testing.assert_array_equal(frame[field], [getattr(r, field) for r in results.values()])
    np.testing.assert_array_equal(
        frame["mean"], [results["first"].estimates[0].mean, np.nan, np.nan]
    )
    assert list(frame["problems"]) == ["", "", "too-few-draws"]
    assert list(results.to_frame(estimates=True).index) == ["first", "both", "both", "early"]


def test_a_result_s_frame_has_a_row_for_each_estimate(results):
    result = results["both"]
    frame = result.to_frame()
    for field in ("label", "null", "mean", "sd", "mcse", "lower", "upper", "above"):
        assert list(frame[field]) == [getattr(estimate, field) for estimate in result.estimates]
    assert list(frame["statistic"]) == [result.statistic] * 2
    assert frame["robust_sd"].dtype == float
    assert len(result.to_frame(estimates=False)) == 1


def test_a_result_without_draws_exports():
    result = bw.WaldStream("x = 0").result()
    assert result.to_frame()["verdict"].tolist() == ["none yet"]
    assert "none yet" in result.to_markdown()
    assert "none yet" in result.to_latex()


def tables_in(html):
    """Return each table's cells. A cell in which a name became markup would have children."""
    root = ElementTree.fromstring(f"<div>{html}</div>")
    assert not any(len(cell) for row in root.iter("tr") for cell in row)
    return [[[c.text or "" for c in row] for row in t.iter("tr")] for t in root.iter("table")]


def from_markdown(text):
    parser = pytest.importorskip("markdown_it").MarkdownIt("commonmark")
    return tables_in(parser.enable(["table", "strikethrough"]).render(text))


def test_markdown_has_the_numbers_and_the_caveats(results):
    tests, estimates = from_markdown(results.to_markdown(estimates=True))
    first, both, early = (dict(zip(tests[0], row, strict=True)) for row in tests[1:])
    assert first["hypothesis"] == "first: a = 1 (greater)"
    assert float(first["W"]) == pytest.approx(results["first"].wald, abs=results["first"].nse / 20)
    assert (both["p-value"], both["verdict"]) == ("< 1e-300", "1%: reject")
    assert (early["verdict"], early["problems"]) == ("5%: none yet", "too-few-draws")
    assert [row[:2] for row in estimates[1:4]] == [["first", "a"], ["both", "b"], ["both", "c"]]
    assert len(from_markdown(results.to_markdown())) == 1


def test_names_stay_text_in_markdown_html_and_frames(rng):
    results = named(rng, NAMES + GREEK)
    titles = [f"{name}: {result.hypothesis}" for name, result in results.items()]
    tests, estimates = from_markdown(results.to_markdown(estimates=True))
    assert [row[0] for row in tests[1:]] == titles
    assert [row[:2] for row in estimates[1:]] == [[name, name] for name in results]
    assert [row[0] for row in tables_in(results._repr_html_())[0][1:]] == titles
    assert list(results.to_frame()["label"]) == NAMES + GREEK
    assert not re.search(r"(?<!\\)\$", results.to_markdown())  # mathematics, in Jupyter


def test_latex_escapes_names_and_sets_numbers_as_mathematics(rng):
    text = named(rng, ["b_x", "50%", "a|b", "<b>", "σ₀"]).to_latex()
    starts = [line.partition(":")[0] for line in text.splitlines()[4:9]]
    assert starts == [
        r"b\_x",
        r"50\%",
        r"a\textbar{}b",
        r"\textless{}b\textgreater{}",
        r"$\sigma$\textsubscript{0}",
    ]
    assert re.search(r"\$-[45]\.\d+\$ \(\$[\d.]+\$\) &.*\$\d \\times 10\^\{-\d\}\$ & reject", text)
