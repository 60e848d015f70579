"""The workloads under pytest-benchmark, for comparing one commit with another."""

import pytest

from workloads import PAIRS


@pytest.mark.parametrize("side", ["ours", "peer"])
@pytest.mark.parametrize("pair", PAIRS, ids=lambda pair: f"{pair.work} against {pair.peer_name}")
def test_speed(benchmark, pair, side):
    benchmark.group = f"{pair.work} against {pair.peer_name}"
    benchmark.extra_info["units"] = pair.units if side == "ours" else pair.peer_units
    benchmark(getattr(pair, side)())
