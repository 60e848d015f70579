"""What a resolved hypothesis tells the rest of the package about itself."""

import numpy as np
import pytest

from bwald_stream import Hypothesis, WaldStream
from bwald_stream._draws.batch import as_batch
from bwald_stream._draws.chunk import Layout
from bwald_stream._draws.names import Namespace
from bwald_stream._hypothesis.hypothesis import as_hypothesis

NAMES = ["a", "b", "c"]


def bound(hypothesis):
    return as_hypothesis(hypothesis)._restore(Namespace.of_names(NAMES), 1)


@pytest.mark.parametrize(
    ("hypothesis", "plain"),
    [
        ("1 = 2*a, b = c", "a"),
        ("log(a) = 0", ""),
        (Hypothesis.point(0), "abc"),
        (Hypothesis.function(np.sum), ""),
    ],
)
def test_plain_parameters(hypothesis, plain):
    assert {parameter.variable for parameter in bound(hypothesis).plain} == set(plain)


@pytest.mark.parametrize("as_mapping", [False, True])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a / 2 = b^2", lambda a, b, c: {}),
        ("a / b = c / b", lambda a, b, c: {"b": b}),
        ("exp(a / (1 - b)) = (a*c)^-2", lambda a, b, c: {"- b + 1": 1 - b, "a*c": a * c}),
    ],
)
def test_denominators(rng, text, expected, as_mapping):
    x = rng.normal(size=(7, 3))
    contrasts, wanted = bound(text), expected(*x.T)
    batch = as_batch(dict(zip(NAMES, x.T, strict=True)) if as_mapping else x, Layout.DRAWS, 3)
    values = contrasts.denominator_values(contrasts.narrow(batch) if as_mapping else batch)
    assert [label for label, _ in contrasts.denominators] == list(wanted)
    np.testing.assert_allclose(values, np.reshape(list(wanted.values()), (-1, 7)))


@pytest.mark.parametrize("bad", [np.nan, -np.inf, 1e200])
def test_a_bad_value_is_found_in_any_row_of_a_chunk(rng, bad):
    for row in range(19):  # whole tiles, and some rows left over
        x = rng.normal(size=(19, 3))
        x[row, row % 3] = bad
        with pytest.raises(ValueError, match=f"in draw {row} of"):
            WaldStream("x = 0").extend(x)
