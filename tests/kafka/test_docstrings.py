"""The examples that need no broker."""

import doctest

import pytest

from streamfilter.kafka import connection, topics


@pytest.mark.parametrize("module", [connection, topics])
def test_the_examples_hold(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted
    assert not outcome.failed
