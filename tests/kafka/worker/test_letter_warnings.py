"""A worker says in its log that it makes dead letters, once for each code."""

import pytest

pytestmark = pytest.mark.kafka


def test_the_first_dead_letter_of_each_code_is_logged(pipeline, caplog):
    def meanwhile():
        for _ in range(2):
            pipeline.produce([(b"a", b'{"y": 1}'), (b"a", b"{"), (b"a", b'{"y": "%s\\n\\u001b[2J"}')])
            pipeline.drain()

    pipeline.publish(partitions=1).work_here(meanwhile)
    malformed, invalid = (message for message in caplog.messages if "dead letter" in message)
    assert malformed.startswith(f"the first `malformed` dead letter, for offset 1 of {pipeline.app.input}")
    assert "neither a JSON nor a msgpack map" in malformed
    assert pipeline.app.dead_letters in malformed
    assert invalid.startswith("the first `invalid_value` dead letter, for offset 2 ")
    assert "%s" in invalid
    assert invalid.isprintable()
