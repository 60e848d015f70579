"""A summary's numbers, its choice of quantities, and what must not change it."""

import copy
import pickle
import warnings

import numpy as np
import pytest

import bwald_stream as bw
import oracles
from feeding import codes, feed_lanes, message
from synthetic import ar


def column(result, field):
    return np.array([getattr(estimate, field) for estimate in result.estimates])


def of_chains(steps, *parameters, **options):
    return bw.summary(steps, *parameters, layout="draws-chains", **options)


def test_the_numbers_are_those_of_the_stored_chains(rng):
    steps = ar(rng, 0.6, 600, 4, 4)
    steps[..., 1], steps[..., 2] = np.exp(steps[..., 1]), np.round(steps[..., 2])
    steps[:, 0, 3] *= 1.5  # only the folded ranks show this
    result, kept = of_chains(steps, burn_in=100, alpha=0.2), steps[100:]
    flat = kept.reshape(-1, 4)
    assert (result.n_draws, result.n_discarded, result.chains) == (2_000, 400, 4)
    assert column(result, "mean") == pytest.approx(flat.mean(axis=0))
    assert column(result, "sd") == pytest.approx(flat.std(axis=0))
    assert column(result, "lower") == pytest.approx(np.quantile(flat, 0.1, axis=0), abs=0.01)
    assert column(result, "upper") == pytest.approx(np.quantile(flat, 0.9, axis=0), abs=0.01)
    assert column(result, "rhat") == pytest.approx([oracles.rank_rhat(own) for own in kept.T])
    assert result.rhat == result.estimates[3].rhat > 1.01
    assert result.ess == min(*column(result, "ess_bulk"), *column(result, "ess_tail"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("phi", "length"), [(0.5, 1_000), (0.99, 30_000)], ids=["whole", "thinned"]
)
def test_ess_and_rhat_agree_with_arviz(rng, phi, length):
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    steps = np.exp(ar(rng, phi, length, 4, 3))
    result = of_chains(steps)
    for kind in ("bulk", "tail"):
        theirs = [float(arviz.ess(own, method=kind)) for own in steps.T]
        assert column(result, f"ess_{kind}") == pytest.approx(theirs, rel=0.15)
    assert column(result, "rhat") == pytest.approx([arviz.rhat(own) for own in steps.T], abs=0.003)


@pytest.mark.parametrize("phi", [-0.3, 0.7])
def test_an_ess_far_above_the_samples_size_and_the_mcse_are_right(rng, phi):
    result = of_chains(ar(rng, phi, 60_000, 2, 6))
    ess = 120_000 * (1 - phi) / (1 + phi)
    # Over 700 blocks give each ESS to 6%, and their mean to 2.5%. Binning moves it by 2%.
    assert column(result, "ess_bulk").mean() == pytest.approx(ess, rel=0.1)
    assert column(result, "mcse").mean() == pytest.approx(ess**-0.5, rel=0.06)
    assert result.rhat < 1.001


@pytest.mark.parametrize(("walkers", "phi", "length"), [(32, 0.95, 4_000), (300, 0.98, 3_000)])
def test_a_thinned_ensemble_has_the_ess_of_all_its_draws(rng, walkers, phi, length):
    result = bw.summary(ar(rng, phi, length, walkers, 4), layout="ensemble")
    ess = walkers * length * (1 - phi) / (1 + phi)
    assert np.median(column(result, "ess_bulk")) == pytest.approx(ess, rel=0.25)


def test_walkers_that_move_together_count_as_one(rng):
    steps = ar(rng, 0.5, 250, 1, 6) + 0.01 * rng.normal(size=(250, 32, 6))
    result = bw.summary(steps, layout="ensemble", stop=bw.Converged())
    assert column(result, "ess_bulk").max() < 250
    assert not result.done


DRAWS = {
    "p": np.random.default_rng(1).random(500),
    "b_1": np.random.default_rng(2).normal(size=500),
    "b_2": np.random.default_rng(3).normal(size=500),
    "f(a, b)": np.random.default_rng(4).normal(size=500),
}
P, B1, B2, ODD = DRAWS.values()


@pytest.mark.parametrize(
    ("parameters", "expected"),
    [
        (None, DRAWS),
        ("b_*", {"b_1": B1, "b_2": B2}),
        ("f(a, b)", {"f(a, b)": ODD}),
        (iter(["b_2", "p", "b_2"]), {"b_2": B2, "p": P}),
        ("log(p), atan2(b_1, b_2)", {"log(p)": np.log(P), "atan2(b_1, b_2)": np.arctan2(B1, B2)}),
        ("p, 1 - p, 2*p + 3", {"p": P, "- p + 1": 1 - P, "2*p + 3": 2 * P + 3}),
        ("exp(p) - 1", {"exp(p) - 1": np.exp(P) - 1}),
    ],
)
def test_quantities_are_what_was_written(parameters, expected):
    result = bw.summary(DRAWS, parameters)
    assert result.labels == tuple(expected)
    assert column(result, "mean") == pytest.approx([own.mean() for own in expected.values()])
    assert column(result, "upper") == pytest.approx(
        [np.quantile(own, 0.975) for own in expected.values()], abs=0.05
    )


@pytest.mark.parametrize(
    ("parameters", "error", "complaint"),
    [
        ("q", ValueError, "parameters has 'q': unknown name 'q'"),
        ("p +", ValueError, r"parameters has 'p \+'"),
        ("p = 0", ValueError, "is a comparison"),
        ("p > 0", ValueError, "is a comparison"),
        ("p - p", ValueError, "depends on no parameter"),
        ("3", ValueError, "depends on no parameter"),
        ("p,", ValueError, "an empty name"),
        ([], TypeError, "must be names"),
        ([0, 1], TypeError, "must be names"),
        ({"p"}, TypeError, "must be names"),
    ],
)
def test_bad_quantities_are_refused_in_their_own_terms(parameters, error, complaint):
    with pytest.raises(error, match=complaint) as refusal:
        bw.summary(DRAWS, parameters)
    assert "hypothesis" not in str(refusal.value)


def test_a_samplers_own_variables_are_summarised_only_by_name():
    draws = {"p_logodds__": np.column_stack([B1, B2]), "p": P}
    assert bw.summary(draws).labels == ("p",)
    assert bw.summary(draws).watched == "1 parameter"
    assert bw.summary(draws, "p_logodds__").watched == "2 of 3 parameters"


def test_what_needs_a_test_is_refused():
    with pytest.raises(TypeError, match="needs a hypothesis"):
        bw.SummaryStream(stop=bw.Converged() | bw.Decision())
    with pytest.raises(TypeError, match="a group holds tests"):
        bw.WaldGroup({"all": bw.SummaryStream()})
    with pytest.raises(TypeError, match="only a SummaryStream"):
        bw.SummaryStream().merge(bw.WaldStream("x = 0"))


def test_a_first_nan_is_left_out_and_a_later_one_loses_nothing(rng):
    draws, stream = rng.normal(size=(1_000, 3)), bw.SummaryStream(stop=bw.Converged())
    draws[0, 1] = np.nan
    stream.extend(draws)
    before = stream.result()
    assert (before.labels, before.done) == (("x[0]", "x[2]"), True)
    assert "'x[1]'" in message(before, "left-out")
    assert "2 of 3 parameters" in before.stop_reason
    draws[700, 2] = np.nan
    with pytest.raises(ValueError, match=r"'x\[2\]' is NaN in draw 1,?700"):
        stream.extend(draws)
    assert stream.result() == before


@pytest.mark.slow
def test_a_draw_of_over_ten_thousand_parameters_is_covered_in_part(rng):
    result = bw.summary({"z": rng.normal(size=(20, 12_000)), "mu": rng.normal(size=20)})
    assert result.watched == "10,000 of 12,001 parameters"
    assert "mu" in result.labels


@pytest.mark.parametrize("length", [0, 1, 2, 15, 16, 49])
@pytest.mark.parametrize("layout", ["draws-chains", "ensemble"])
def test_a_tiny_run_has_too_few_draws(rng, length, layout):
    stream = bw.SummaryStream(stop=bw.Converged(1, 100), burn_in="auto")
    feed_lanes(stream, rng.normal(size=(length, 4, 2)), "walkers" * (layout == "ensemble"))
    result = stream.result()
    assert not result.done
    assert "too-few-draws" in codes(result)
    assert "too-few-draws" in str(result)


def summarising():
    return bw.SummaryStream(stop=bw.Converged(3_000), burn_in="auto")


def ranked_test():
    return bw.WaldStream("x[0] = 1", stop=bw.Converged(3_000), burn_in="auto")


streams = pytest.mark.parametrize("new", [summarising, ranked_test])


@streams
@pytest.mark.parametrize("walkers", [pytest.param(None, marks=pytest.mark.slow), 32])
def test_neither_chunks_nor_reads_nor_pauses_change_anything(rng, tmp_path, new, walkers):
    steps = ar(rng, 0.3, 700, walkers, 3) if walkers else ar(rng, 0.3, 5_000, 3)
    steps[:40] += 6
    one, many = ("update_ensemble", "extend_ensemble") if walkers else ("update", "extend")
    whole, singly, paused = new(), new(), new()
    getattr(whole, many)(steps)
    for step in steps:
        getattr(singly, one)(step)
    for number, part in enumerate(np.split(steps, [0, 1, 64, 65, 255, 600, 1_024, 2_049, 4_500])):
        getattr(paused, many)(part)
        paused.result()
        if number % 2:
            paused = pickle.loads(pickle.dumps(paused))
        else:
            paused.save(tmp_path / "run.bwald")
            paused = type(paused).load(tmp_path / "run.bwald")
    assert whole.result().burn_in >= 40
    assert whole.result() == singly.result() == paused.result()
    assert whole.history.tobytes() == singly.history.tobytes() == paused.history.tobytes()


@streams
def test_merged_chains_equal_those_fed_together(rng, new):
    steps, together, parts = ar(rng, 0.3, 5_000, 2, 3), new(), [new(), new()]
    feed_lanes(together, steps, "chains")
    merged = new()
    for chain, part in enumerate(parts):
        part.extend(steps[:, chain])
        merged.merge(part)
    assert merged.result().done
    assert merged.result() == together.result()


def test_summaries_of_other_quantities_do_not_merge():
    first, second = bw.SummaryStream("p"), bw.SummaryStream("b_1")
    for stream in first, second:
        stream.extend(DRAWS)
    with pytest.raises(ValueError, match="cannot merge a summary of 'b_1' into one of 'p'"):
        first.merge(second)


def test_a_checkpoint_opens_only_as_what_it_is(tmp_path):
    summarising().save(tmp_path / "summary")
    ranked_test().save(tmp_path / "test")
    bw.WaldGroup({"a": ranked_test()}).save(tmp_path / "group")
    for kind, name, advice in [
        (bw.WaldStream, "summary", "SummaryStream.load"),
        (bw.WaldGroup, "summary", "SummaryStream.load"),
        (bw.SummaryStream, "test", "WaldStream.load"),
        (bw.SummaryStream, "group", "WaldGroup.load"),
    ]:
        with pytest.raises(ValueError, match=advice):
            kind.load(tmp_path / name)


def test_a_checkpoint_with_damaged_scores_is_refused(rng, tmp_path):
    stream = summarising()
    stream.extend(rng.normal(size=(3_000, 2)))
    stream.save(path := tmp_path / "run.npz")
    with np.load(path) as archive:
        arrays = dict(archive)
    names = [name for name in arrays if "scores" in name]
    assert len(names) == 9
    for name in names:
        others = {key: array for key, array in arrays.items() if key != name}
        for damaged in others, others | {name: np.zeros((1, 1))}:
            np.savez(path, **damaged)
            with pytest.raises(ValueError, match="damaged"):
                bw.SummaryStream.load(path)


def test_memory_stops_growing_and_a_result_can_be_copied(rng):
    stream, sizes = bw.SummaryStream(), []
    for length in 8_192, 122_880:
        stream.extend(rng.normal(size=(length, 2)))
        sizes.append(len(pickle.dumps(stream)))
    assert sizes[1] < 1.05 * sizes[0]
    result = stream.result()
    assert pickle.loads(pickle.dumps(result)) == copy.deepcopy(result) == result
