"""The sizes past which a message is a dead letter, or a model or option is refused."""

MAX_MESSAGE_BYTES = 512 * 1024  # half of Kafka's default record limit, so that a dead letter still fits
MAX_NESTING = 64  # maps and lists inside one another
MAX_KEY_BYTES = 1024
MAX_STATE_DIM = 200  # a state record then stays under Kafka's default record limit
MAX_OBS_DIM = 200
MAX_HORIZON = 1000
MAX_LATENESS = 1000
MAX_RECORD_BYTES = 1_000_000  # a result or a state record; models that would pass it are refused
