"""The sizes past which a message is a dead letter, or a model, file or option is refused."""

MAX_MESSAGE_BYTES = 512 * 1024  # half of Kafka's default record limit, so that a dead letter still fits
MAX_NESTING = 64  # maps and lists inside one another
MAX_VALUES = 250_000  # in an Avro or Protobuf message, where a value may take no bytes
MAX_KEY_BYTES = 1024
MAX_STATE_DIM = 200  # a state record then stays under Kafka's default record limit
MAX_OBS_DIM = 200
MAX_HORIZON = 1000
MAX_LATENESS = 1000
MAX_EMPTY_PERIODS = 1000  # in a row that `combine` counts as zeros; more are an outage
MAX_RECORD_BYTES = 1_000_000  # a result or a state record; models that would pass it are refused
MAX_COLUMNS = 100_000  # of a table; a spreadsheet holds 16,384
MAX_INFLATION = 100  # times its size that a compressed file may inflate to; tables reach 5 to 30
ANY_INFLATION_BYTES = 64 * 1024 * 1024  # up to here the ratio does not count
MAX_HELD_BYTES = 512 * 1024 * 1024  # of a compressed file whose content is held in memory
MAX_READINGS = 10_000  # that a source makes of one record
MAX_READINGS_BYTES = 8 * 1024 * 1024  # of them together
MAX_AHEAD_NUMBERS = 4_000_000  # alert_ahead, times a model's values, times its states plus one
