"""One rule says what a number is, whether it is tested or only watched."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from bwald_stream._draws.floats import BadValueError, as_floats, checked_floats


def cells(value):
    table = np.ones((2, 1), dtype=object)
    table[1, 0] = value
    return table


@pytest.mark.parametrize("value", [1.5, Decimal("1.5"), Fraction(3, 2), np.array(1.5)])
def test_a_real_number_of_any_type_is_converted(value):
    for converted in (as_floats(cells(value)), checked_floats(cells(value), ["a"])):
        assert converted.tolist() == [[1.0], [1.5]]


@pytest.mark.parametrize("value", ["1.5", None, 1j, 10**400], ids=lambda v: type(v).__name__)
def test_anything_else_is_nan_if_watched_and_refused_if_tested(value):
    np.testing.assert_array_equal(as_floats(cells(value)), [[1.0], [np.nan]])
    with pytest.raises(BadValueError, match="'a' is") as caught:
        checked_floats(cells(value), ["a"])
    assert caught.value.row == 1


def test_a_table_may_spell_its_numbers():
    column = np.ma.array(["1.5", "TRUE", "no", "x", "2"], mask=[0, 0, 0, 0, 1])
    np.testing.assert_array_equal(as_floats(column, reads_text=True), [1.5, 1, 0, np.nan, np.nan])
