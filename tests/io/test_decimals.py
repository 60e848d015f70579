"""The fast conversion must agree with ``float`` to the last bit, and refuse what it refuses."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from bwald_stream._io.numerals import to_floats


@pytest.mark.parametrize("spelling", [".1g", ".6g", ".8g", ".15g", ".16g", ".17g", "+.7E", ".9f"])
def test_every_bit_agrees(rng, spelling):
    numbers = rng.normal(size=20_000) * 10.0 ** rng.integers(-30, 30, 20_000)
    cells = [format(number, spelling) for number in [*numbers, 0.0, -0.0]]
    found = to_floats("".join(f"{cell}\n" for cell in cells).encode())
    assert found.tobytes() == np.array([float(cell) for cell in cells]).tobytes()


@given(st.text("0123456789+-.eE ", max_size=8))
@example(".")
@example("1e")
@example("-e5")
@example("1.e1")
@example("9007199254740993e1")
@example("18446744073709551617")
@example("1e18446744073709551617")
def test_any_cell_fares_as_under_float(cell):
    cells = f"1.5\n{cell}\n-2\n".encode()
    try:
        expected = float(cell)
    except ValueError:
        with pytest.raises(ValueError, match="could not convert"):
            to_floats(cells)
    else:
        assert to_floats(cells).tolist() == [1.5, expected, -2]
