"""Memory, imports and the quick way of reading a long run. Speed itself is a benchmark."""

import gc
import importlib
import os
import pkgutil
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from numba.extending import is_jitted

import bwald_stream as bw
import oracles
from feeding import ANY_NSE, fed, result_of
from synthetic import ar


def traced(call):
    """Return the memory that the call's result holds, and the most that it allocated."""
    call()  # compiles
    tracemalloc.start()
    try:
        kept = call()  # noqa: F841
        gc.collect()  # how much garbage would be counted depends on the earlier tests
        return tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("nse", ["adaptive", "paper"])
def test_memory_does_not_grow_with_the_run(rng, nse):
    x = rng.normal(size=(2_000_000, 4))
    (short, _), (long, _) = (traced(lambda n=n: fed(x[:n], nse=nse)) for n in (20_000, len(x)))
    assert long < 1.25 * short < 200_000  # the history grows a little, up to its bound


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("hypothesis", ["x = 0", "x[0] * x[1] = 0"])
def test_a_mapped_chain_streams_through_without_a_copy(rng, tmp_path, dtype, hypothesis):
    np.save(tmp_path / "chain.npy", rng.normal(size=(2_000_000, 4)).astype(dtype))
    chain = np.load(tmp_path / "chain.npy", mmap_mode="r")
    assert traced(lambda: fed(chain, hypothesis))[1] < 8e6


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_untested_coordinates_are_never_converted(dtype):
    draw = np.ones(1_000_000, dtype)
    stream = fed(draw[np.newaxis], "x[5] = x[7] = 0")
    assert traced(lambda: stream.update(draw))[1] < 50_000


@pytest.mark.slow
@pytest.mark.parametrize("burn_in", [0, "auto"])
def test_reads_of_a_long_run_count_every_draw_and_leave_no_trace(rng, burn_in):
    x = 1 + ar(rng, 0.5, 141_500, 2)
    x[:100] += 50 * (burn_in == "auto")
    stream = fed(x[:140_000], burn_in=burn_in)
    for count, draw in enumerate(x[140_000:], 140_001):
        stream.update(draw)
        result = stream.result()
        if count % 100 == 0:
            assert result == result_of(x[:count], burn_in=burn_in)
            kept = x[result.n_discarded : count]
            assert result.statistic == pytest.approx(oracles.statistic(kept), rel=1e-11)


def test_one_more_draw_of_a_long_run_moves_t_and_reuses_the_nse(rng):
    stream = fed(1 + ar(rng, 0.5, 140_000, 1))
    before = stream.result()
    stream.update([2.0])
    assert stream.result().statistic != before.statistic
    assert stream.result().nse == before.nse


def test_a_wild_draw_in_a_long_run_shows_at_once(rng):
    stream = fed(1 + ar(rng, 0.5, 200_000, 1), stop=ANY_NSE)
    assert stream.done
    stream.update([1e4])
    assert not stream.done


def run_python(code, **environment):
    return subprocess.check_output([sys.executable, "-c", code], env=os.environ | environment)


def test_importing_the_package_is_light():
    loaded = run_python("import sys, bwald_stream; print(*sys.modules)").decode().split()
    heavy = "arviz blackjax dask emcee jax matplotlib numpyro nutpie pandas pymc rich zeus"
    assert "numba" in loaded
    assert not {*heavy.split(), "scipy.stats"} & set(loaded)


@pytest.mark.slow
def test_it_works_where_no_cache_can_be_written():
    # Permissions do not bind root. This locator serves no file outside a zip archive.
    code = "import bwald_stream as bw; print(bw.wald_test([1, 2, 6], 'x = 0').statistic)"
    printed = run_python(code, NUMBA_CACHE_LOCATOR_CLASSES="ZipCacheLocator")
    assert float(printed) == pytest.approx(oracles.statistic([1, 2, 6]))


def test_kernels_release_the_gil():
    names = [module.name for module in pkgutil.walk_packages(bw.__path__, "bwald_stream.")]
    modules = [importlib.import_module(name) for name in names if "__main__" not in name]
    options = {
        name: value.targetoptions
        for module in modules
        for name, value in vars(module).items()
        if is_jitted(value) and value.targetoptions.get("inline") != "always"
    }
    assert len(options) > 10
    assert [name for name in options if not options[name].get("nogil")] == ["_project_one"]
