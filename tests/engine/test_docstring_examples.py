import doctest

import pytest

from streamfilter.engine import catalog, stored_messages


@pytest.mark.parametrize("module", [catalog, stored_messages])
def test_the_examples_in_the_docstrings_hold(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted
    assert not outcome.failed
