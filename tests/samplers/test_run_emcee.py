import multiprocessing

import emcee
import numpy as np
import pytest

import bwald_stream as bw
from adapter_checks import (
    assert_capped,
    assert_same_memory,
    assert_stopped_by_rule,
    assert_summarises_exactly,
    assert_tests_exactly,
    converging_stream,
    endless_stream,
    hears_ctrl_c,
    interrupting,
    on_call,
    press_ctrl_c,
    stopping_stream,
)
from emcee_runs import START, WALKERS, log_prob, new_sampler, unbroken_chain


def log_prob_and_blobs(x):
    return log_prob(x), x[0], x[1]


@pytest.fixture(params=["memory", "hdf"])
def backend(request, tmp_path):
    if request.param == "memory":
        return emcee.backends.Backend()
    pytest.importorskip("h5py")
    return emcee.backends.HDFBackend(tmp_path / "chain.h5")


def test_stops_early_under_a_huge_cap_on_the_chain_that_emcee_would_draw():
    sampler, stream = new_sampler(), stopping_stream("x[0] = x[2] = 0", burn_in=50)
    result = bw.run_emcee(sampler, START, stream, max_steps=10**9)
    assert_stopped_by_rule(result)
    chain = sampler.get_chain()
    assert_tests_exactly(result, chain[50:, :, 0], chain[50:, :, 2])
    assert sampler.iteration > 1_000, "the run should span several pieces of storage"
    assert np.array_equal(chain, unbroken_chain(sampler.iteration))


def test_a_summary_stops_it_and_names_its_burn_in():
    sampler = emcee.EnsembleSampler(16, 2, lambda x: -(x * x).sum(axis=1) / 2, vectorize=True)
    sampler.random_state = np.random.RandomState(0).get_state()
    start = np.random.default_rng(0).normal(20, size=(16, 2))
    stream = converging_stream(names=["a", "b"], burn_in="auto")
    result = bw.run_emcee(sampler, start, stream, max_steps=10**5)
    kept = sampler.get_chain(discard=result.burn_in)
    assert np.abs(kept).max() < 6
    assert_summarises_exactly(result, dict(zip("ab", kept.T, strict=True)))


def test_the_cap_is_no_convergence():
    sampler = new_sampler()
    assert_capped(bw.run_emcee(sampler, START, endless_stream("x = 0"), max_steps=520))
    assert sampler.iteration == 520


def test_without_storage_it_thins_and_resumes():
    sampler, stream = new_sampler(), endless_stream("x[0] = 0")
    bw.run_emcee(sampler, START, stream, max_steps=40, store=False, thin_by=3)
    result = bw.run_emcee(sampler, None, stream, max_steps=20, store=False, thin_by=3)
    assert sampler.iteration == 0
    assert_tests_exactly(result, unbroken_chain(60, thin_by=3)[..., 0])


def test_emcee_resumes_for_a_few_steps_after_a_stop():
    sampler = new_sampler()
    bw.run_emcee(sampler, START, stopping_stream("x[0] = 0"), max_steps=10**9)
    stopped_at = sampler.iteration
    sampler.run_mcmc(None, 3)
    assert np.array_equal(sampler.get_chain(), unbroken_chain(stopped_at + 3))


def test_it_resumes_a_loop_that_was_broken_off():
    sampler = new_sampler()
    for _ in sampler.sample(START, iterations=5000):
        if sampler.iteration == 20:
            break
    result = bw.run_emcee(sampler, None, endless_stream("x[0] = 0"), max_steps=30)
    assert_tests_exactly(result, unbroken_chain(50)[20:, :, 0])


def test_blobs_stay_beside_their_steps(backend):
    sampler, stream = new_sampler(log_prob_and_blobs, backend=backend), endless_stream("x[0] = 0")
    bw.run_emcee(sampler, START, stream, max_steps=10)
    result = bw.run_emcee(sampler, None, stream, max_steps=10)
    assert np.array_equal(sampler.get_blobs(), sampler.get_chain()[..., :2])
    assert_tests_exactly(result, sampler.get_chain()[..., 0])


@hears_ctrl_c()
def test_an_hdf_file_keeps_no_rows_of_zeros_and_resumes_in_a_new_sampler(tmp_path):
    h5py = pytest.importorskip("h5py")
    path, stream = tmp_path / "chain.h5", endless_stream("x[0] = 0")
    function = on_call(22, press_ctrl_c, log_prob)
    first = new_sampler(function, vectorize=True, backend=emcee.backends.HDFBackend(path))
    with pytest.raises(KeyboardInterrupt):
        bw.run_emcee(first, START, stream, max_steps=10**9)
    with h5py.File(path) as file:
        assert len(file["mcmc/chain"]) == 10
    second = new_sampler(backend=emcee.backends.HDFBackend(path))
    result = bw.run_emcee(second, None, stream, max_steps=5)
    assert_tests_exactly(result, unbroken_chain(15)[..., 0])


@hears_ctrl_c()
@pytest.mark.parametrize("where", ["first half of a step", "second half", "feed"])
def test_after_ctrl_c_the_run_goes_on_as_if_unbroken(backend, where):
    call = {"first half of a step": 22, "second half": 23, "feed": 0}[where]
    sampler = new_sampler(on_call(call, press_ctrl_c, log_prob), vectorize=True, backend=backend)
    hypothesis = interrupting(0 if call else 10 * WALKERS, lambda x: x[1])
    group = bw.WaldGroup({"a": endless_stream("x[0] = 0"), "b": endless_stream(hypothesis)})
    with pytest.raises(KeyboardInterrupt):
        bw.run_emcee(sampler, START, group, max_steps=10**9)
    assert_tests_exactly(group["b"].result(), sampler.get_chain()[..., 1])
    results = bw.run_emcee(sampler, None, group, max_steps=5)
    assert np.array_equal(sampler.get_chain(), unbroken_chain(sampler.iteration))
    assert_tests_exactly(results["a"], sampler.get_chain()[..., 0])


@pytest.mark.parametrize(
    ("names", "hypothesis"),
    [
        (["a", "b", "c"], "c = 0"),
        ({"beta": [2, 0], "s": 1}, "beta[0] = 0"),
        ({"beta": [2, 0], "s": 1}, "x[2] = 0"),
    ],
)
def test_parameter_names_are_used(names, hypothesis):
    sampler = new_sampler(lambda p: log_prob(np.hstack(list(p.values()))), parameter_names=names)
    result = bw.run_emcee(sampler, START, bw.WaldStream(hypothesis), max_steps=20)
    assert_tests_exactly(result, sampler.get_chain()[..., 2])
    assert_tests_exactly(bw.wald_test(sampler, hypothesis), sampler.get_chain()[..., 2])


def test_an_unknown_name_is_refused_before_any_step():
    sampler = new_sampler(pytest.fail, parameter_names=["age", "educ", "income"])
    with pytest.raises(ValueError, match="did you mean 'income'"):
        bw.run_emcee(sampler, START, bw.WaldStream("incom = 0"), max_steps=10)


@pytest.mark.slow
def test_a_pool_changes_nothing():
    alone = bw.run_emcee(new_sampler(), START, endless_stream("x = 0"), max_steps=40)
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        sampler = new_sampler(pool=pool, vectorize=False)
        assert bw.run_emcee(sampler, START, endless_stream("x = 0"), max_steps=40) == alone


def test_bad_arguments_are_named(backend):
    stream = bw.WaldStream("x = 0")
    new_sampler(backend=backend)
    sampler = new_sampler(backend=backend)  # on a backend that is set up, but empty
    with pytest.raises(ValueError, match="no earlier run"):
        bw.run_emcee(sampler, None, stream, max_steps=5)
    with pytest.raises(TypeError, match="use max_steps"):
        bw.run_emcee(sampler, START, stream, max_steps=5, iterations=5)
    with pytest.raises(TypeError, match="use thin_by"):
        bw.run_emcee(sampler, START, stream, max_steps=5, thin=2)
    with pytest.raises(TypeError, match="sampler must be an emcee"):
        bw.run_emcee(START, sampler, stream, max_steps=5)
    assert sampler.iteration == 0


def test_wald_test_takes_the_sampler_or_its_backend(backend):
    sampler = new_sampler(backend=backend)
    with pytest.raises(ValueError, match="stored no steps"):
        bw.wald_test(sampler, "x[0] = 0")
    for _ in sampler.sample(START, iterations=100):  # leaves unused rows in the backend
        if sampler.iteration == 30:
            break
    result = bw.wald_test(sampler, "x[0] = 0", burn_in=5)
    assert_tests_exactly(result, sampler.get_chain()[5:, :, 0])
    assert bw.wald_test(backend, "x[0] = 0", burn_in=5) == result
    assert bw.wald_test(sampler.get_chain(), "x[0] = 0", burn_in=5, layout="ensemble") == result


def test_rounds_leave_the_stream_as_single_steps_with_their_log_densities_would():
    def new_group():
        tight = bw.WaldStream("x[2] = 0", stop=bw.Tolerance(relative=0.12), burn_in=37)
        return bw.WaldGroup({"a": stopping_stream("x[0] = 0", watch="all"), "b": tight})

    group, by_hand, sampler = new_group(), new_group(), new_sampler()
    bw.run_emcee(new_sampler(), START, group, max_steps=10**9)
    for state in sampler.sample(START, iterations=None, store=False):
        if by_hand.update_ensemble(state.coords, stats={"lp": state.log_prob}):
            break
    for label in group:
        assert_same_memory(group[label], by_hand[label])


def test_a_refused_step_is_named_and_the_stream_keeps_those_before_it():
    chain = unbroken_chain(400)[..., 0]
    bad = chain[250, 3]
    first_bad = int(np.argmax((chain == bad).any(axis=1)))
    stream = endless_stream(bw.Hypothesis.function(lambda x: np.nan if x[0] == bad else x[0]))
    with pytest.raises(ValueError, match=f"at step {first_bad} of"):
        bw.run_emcee(new_sampler(), START, stream, max_steps=400)
    assert_tests_exactly(stream.result(), chain[:first_bad])


@pytest.mark.filterwarnings("ignore:The '.*0' argument is deprecated")
@pytest.mark.parametrize("calls", [[1_100], [50, 1_050]], ids=["whole", "resumed"])
def test_what_describes_the_start_is_applied_once(calls):
    def options():  # anew, since emcee writes to them
        lp, blobs = new_sampler(log_prob_and_blobs).compute_log_prob(START)
        return {"log_prob0": lp, "blobs0": blobs, "rstate0": np.random.RandomState(1).get_state()}

    ours, theirs = new_sampler(log_prob_and_blobs), new_sampler(log_prob_and_blobs)
    for steps in calls:
        bw.run_emcee(ours, START, bw.WaldStream("x = 0"), max_steps=steps, resume=True, **options())
    theirs.run_mcmc(START, sum(calls), **options())
    assert np.array_equal(ours.get_chain(), theirs.get_chain())
    assert np.array_equal(ours.get_log_prob(), theirs.get_log_prob())
    assert np.array_equal(ours.get_blobs(), theirs.get_blobs())
