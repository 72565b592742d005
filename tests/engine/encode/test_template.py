"""A number that repeats is printed once, and every result still has it."""

import msgspec
import numpy as np
import pytest

from streamfilter.engine.encode.template import CELLS, FLOAT, HOLE, JSON, fill, template_of


@pytest.mark.parametrize("rows", [1, 50, 9000])
@pytest.mark.parametrize(("syntax", "null"), [(JSON, b"null"), (CELLS, b"")])
def test_numbers_are_spelled_as_by_an_encoder_of_each(rows, syntax, null):
    rng = np.random.default_rng(rows)
    odd = [0.0, -0.0, np.nan, np.inf, -np.inf, 1e16, 5e-324, -1.7976931348623157e308, -1.2345678901234567e-5]
    any_bits = rng.integers(-(2**63), 2**63, rows).view(np.float64)
    usual = rng.normal(size=rows)
    numbers = np.column_stack([rng.choice(odd, rows), usual, any_bits, usual, rng.choice(any_bits, rows)])
    template = template_of(b" ".join([HOLE] * 5), [FLOAT] * 5, syntax)
    expected = [b" ".join(map(msgspec.json.encode, row)).replace(b"null", null) for row in numbers.tolist()]
    assert fill(template, [], numbers).tolist() == expected
