"""What every adapter must get right, and ways to upset a run."""

import contextlib
import signal
import time
import types

import numpy as np
import pytest

import bwald_stream as bw
import oracles

HOUR = 3600

# Rubin's eight schools. In the centred form, NUTS diverges where their spread is small.
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def school_terms(theta):
    """Return each school's log-likelihood."""
    return -0.5 * ((EFFECTS - theta) / ERRORS) ** 2 - np.log(ERRORS * np.sqrt(2 * np.pi))


def stopping_stream(hypothesis, **options):
    return bw.WaldStream(hypothesis, stop=bw.Tolerance(relative=0.1), **options)


def endless_stream(hypothesis, **options):
    return bw.WaldStream(hypothesis, stop=bw.Tolerance(1e-9), **options)


def assert_tests_exactly(result, *contrasts):
    """Check that the result is the offline test of these draws, one array for each contrast."""
    columns = np.column_stack([np.ravel(contrast) for contrast in contrasts])
    assert result.n_draws == len(columns)
    assert result.statistic == pytest.approx(oracles.statistic(columns), rel=1e-9)


def converging_stream(parameters=None, **options):
    return bw.SummaryStream(parameters, stop=bw.Converged(100, 1.05), **options)


def assert_summarises_exactly(result, draws):
    """Check that a summary stopped by its rule, and is that of these draws, given by label."""
    assert result.stop_reason.startswith("ESS above 100")
    assert sorted(result.labels) == sorted(draws)
    for estimate in result.estimates:
        own = np.asarray(draws[estimate.label], dtype=float)
        assert result.n_draws == own.size
        assert (estimate.mean, estimate.sd) == pytest.approx((own.mean(), own.std()), rel=1e-9)


def assert_stopped_by_rule(result):
    assert result.done
    assert "NSE below" in result.stop_reason


def assert_capped(result):
    assert not result.done
    assert "reached the cap" in result.stop_reason


def assert_out_of_time(result):
    assert not result.done
    assert result.stop_reason.startswith("reached the cap, max_seconds=")


def assert_same_memory(stream, other):
    """Check that two streams hold the same, down to untested parameters and statistics."""
    ours, theirs = stream.__getstate__()[1], other.__getstate__()[1]
    assert ours.keys() == theirs.keys()
    # The checks of several chains fall where the order of feeding puts them.
    for name in ours.keys() - ({"history"} if "1/last" in ours else set()):
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-7, atol=1e-7, err_msg=name)


def assert_holds_whole_draws(stream, twin, variables, stats):
    """Check against ``twin``, fed by hand with arrays whose first axes are (chains, draws)."""
    for step, chain in np.ndindex(np.shape(stats["lp"])[::-1]):
        draw, known = (
            {name: v if callable(v) else np.asarray(v)[chain, step] for name, v in mapping.items()}
            for mapping in (variables, stats)
        )
        twin.update(draw, chain, stats=known)
    assert_same_memory(stream, twin)


def assert_divergences_reported(result, flags):
    (problem,) = (problem for problem in result.problems if problem.code == "divergences")
    assert f"{np.sum(flags):,} transition" in problem.message
    assert not result.done


def assert_interrupted(result):
    assert not result.done
    assert result.stop_reason.startswith("interrupted")


@contextlib.contextmanager
def compilations(jax, stream):
    """List how many draws the stream held each time that JAX compiled."""
    draws = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            draws.append(stream.result().n_draws)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield draws
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def clock_jumping_once(is_time):
    """Let an hour pass for the driver as soon as ``is_time()``, however slow the machine is."""
    clock = types.SimpleNamespace(
        monotonic=lambda: time.monotonic() + HOUR * bool(is_time()), perf_counter=time.perf_counter
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bwald_stream._driving.run.time", clock)
        yield


@contextlib.contextmanager
def hears_ctrl_c():
    """Listen for SIGINT, which a test run in the background would ignore."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


def on_call(number, action, function):
    """Wrap ``function`` so that its call of that number first runs ``action``."""
    calls = 0

    def wrapped(*args, **options):
        nonlocal calls
        calls += 1
        if calls == number:
            action()
        return function(*args, **options)

    return wrapped


def interrupting(number, contrast):
    """Return a hypothesis that presses Ctrl-C while a stream takes in that draw."""
    return bw.Hypothesis.function(on_call(number, press_ctrl_c, contrast))


def failing(number, contrast):
    """Return a hypothesis that is NaN from that draw on."""
    failed = []
    return bw.Hypothesis.function(
        on_call(number, lambda: failed.append(1), lambda x: np.nan if failed else contrast(x))
    )
