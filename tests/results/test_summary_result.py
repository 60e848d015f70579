"""How a summary prints, exports and plots, and how the monitor shows it."""

import io
import json

import numpy as np
import pytest

import bwald_stream as bw
from synthetic import ar

HOSTILE = "a|b_[/bold]<script>$\\x$&%\x1b[2J"


@pytest.fixture(scope="module")
def stream():
    """Fifty parameters, of which the one with a hostile name is slow and the first constant."""
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(1_000, 50))
    draws[:, 0], draws[:, 20] = 1, ar(rng, 0.8, 1_000)
    names = [HOSTILE if number == 20 else f"p{number}" for number in range(50)]
    stream = bw.SummaryStream(names=names, stop=bw.Converged(500, 1.02))
    stream.extend(draws)
    return stream


def test_a_long_table_prints_its_worst_rows(stream):
    lines = str(stream.result()).splitlines()
    assert "<script>" in lines[3]
    assert "The 12 of 50 that mix worst; result.estimates has all." in lines
    assert not [line for line in lines if line.startswith("p0 ") or "\x1b" in line]


def test_exports_have_every_row_and_keep_labels_as_text(stream):
    result = stream.result()
    found = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert (found["estimates"][0]["rhat"], found["estimates"][20]["label"]) == (None, HOSTILE)
    assert not [key for key in found if key.startswith("_")]
    assert "<script>" not in result._repr_html_()
    rows = [line for line in result.to_markdown().splitlines() if line.startswith("|")]
    assert [row.replace("\\|", "").count("|") for row in rows] == [9] * 52
    rows = [line for line in result.to_latex().splitlines() if " & " in line]
    assert [row.replace("\\&", "").count("&") for row in rows] == [7] * 51
    assert "too-few-draws" in result.to_markdown()


def test_the_frame_has_a_column_for_each_field(stream):
    pytest.importorskip("pandas")
    result = stream.result()
    assert result.to_frame().iloc[20].to_dict() == vars(result.estimates[20])
    assert list(bw.SummaryStream().result().to_frame()) == list(vars(result.estimates[0]))


def test_the_monitor_names_what_the_run_waits_for(stream):
    with bw.Monitor(stream, file=(log := io.StringIO())):
        pass
    assert "waiting for 'a|b_[/bold]<script>" in log.getvalue()
    assert "greatest R-hat 1.0" in log.getvalue()
    assert "\x1b" not in log.getvalue()


@pytest.mark.slow
def test_the_plot_shows_the_run_against_its_targets_and_the_worst_estimates(stream):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    result, (ess, rhat, forest) = stream.result(), stream.plot()
    ess.figure.savefig(io.BytesIO())  # a label must not be read as mathematics
    for axes, last, target in (ess, result.ess, 500), (rhat, result.rhat, 1.02):
        assert [line.get_ydata()[-1] for line in axes.lines[:2]] == [last, target]
    assert len(forest.get_yticklabels()) == 40
    assert "<script>" in forest.get_yticklabels()[0].get_text()
    pyplot.close("all")


def test_there_is_nothing_to_plot_before_a_draw():
    with pytest.raises(ValueError, match="nothing to plot"):
        bw.SummaryStream().result().plot()
