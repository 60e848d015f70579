"""A numba without the private parts that only save time."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from bwald_stream._support import jit


def new_function():
    """Return one without a file, so that it is compiled now and not taken from a cache."""
    return eval("lambda x: x[0] + x[1]")


@pytest.fixture(params=["_nrt", "no_cfunc_wrapper"])
def missing_option(request, monkeypatch):
    options = numba.core.registry.cpu_target.options
    for owner in options.__mro__:
        if request.param in vars(owner):
            monkeypatch.delattr(owner, request.param)
    jit._known_shortcuts.cache_clear()
    yield request.param
    jit._known_shortcuts.cache_clear()


@pytest.mark.parametrize("signature", [None, "float64(float64[:])"], ids=["lazy", "eager"])
def test_a_kernel_compiles_without_an_undocumented_option(missing_option, signature):
    with pytest.raises((KeyError, TypeError), match=missing_option):
        numba.njit(**{missing_option: False})(new_function())(np.ones(2))
    kernel = jit.kernel(signature)(new_function())
    assert kernel(np.array([1.0, 2.0])) == 3
    assert len(kernel.nopython_signatures) == 1


def test_without_get_overload_the_dispatcher_serves(monkeypatch):
    kernel = jit.kernel("float64(float64[:])")(new_function())
    assert jit.unchecked(kernel) is not kernel
    for owner in type(kernel).__mro__:
        if "get_overload" in vars(owner):
            monkeypatch.delattr(owner, "get_overload")
    assert jit.unchecked(kernel)(np.array([1.0, 2.0])) == 3


def test_a_file_s_decimals_are_read_rightly_without_the_compiler(tmp_path):
    (path := tmp_path / "run.csv").write_text("a\n1.234\n2718.5\n1.5e-3\n")
    read = f"bw.feed_files({str(path)!r}, bw.WaldStream('a = 0'))"
    script = f"import bwald_stream as bw; print({read}.mean[0])"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment)
    assert float(printed) == pytest.approx((1.234 + 2718.5 + 1.5e-3) / 3)
