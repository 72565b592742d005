"""What the name of a field says about it. The sample's own evidence is weighed elsewhere."""

import re
from functools import lru_cache


def _listed(text: str) -> tuple[str, ...]:
    return tuple(text.split())


#: Maps whose fields name a series by convention.
TAG_MAPS = _listed("tags labels dimensions metric")
#: What was measured, and on what. In both, an earlier word is the better name.
KINDS = _listed("name metric measurement metricname table plugin tag signal parameter variable type kind")
THINGS = _listed(
    "host hostname instance path mountpoint point interface cpu device dev deveui eui sensor machine "
    "meter station node server vehicle asset symbol ticker serial mac imei pod container service "
    "probe channel site plant store building room location zone region pid"
)
#: As a whole number, `cpu` or `service` is more likely a reading.
NUMBERED_THINGS = _listed(
    "host device dev sensor machine station node server vehicle asset serial imei probe channel "
    "site plant store building room zone pid"
)
ID_ENDINGS = _listed("id uuid guid no nr key")
#: An id of one of these is not that of a series.
PASSING = _listed("event message msg request trace span session transaction tx batch correlation order row")
STATUSES = _listed(
    "status state mode level severity quality health condition result error message msg text note comment "
    "description reason version firmware fw unit units uom op deleted format alarm"
)
SEQUENCES = _listed("seq seqno seqnum sequence fcnt lsn nonce version ppid pgid")
#: A reading's own time, and then others, which serve where it has none.
OWN_TIMES = _listed("timestamp time ts t datetime epoch measured observed sampled recorded")
OTHER_TIMES = _listed("at date dt when updated modified created sent received ingested")
TIME_UNITS = _listed("s ms us ns sec secs seconds millis micros nanos nano utc iso unix")
_TRANSPORT = re.compile(
    r"\b(?:rx_metadata|rxInfo|txInfo|uplink_message\.(?:settings|f_cnt|f_port))\b"
    r"|^(?:event\.duration|metricset\.period)$"
)


@lru_cache(maxsize=4096)
def words_of(name: str) -> tuple[str, ...]:
    """`deviceID`, `device_id` and `device-id` all give device and id."""
    return tuple(word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name))


def place_in(listed: tuple[str, ...], name: str) -> int | None:
    """Where the name's last word stands in the list. `sensor_id` and `sensor_name` count as `sensor`."""
    words = words_of(name)
    if len(words) > 1 and words[-1] in (*ID_ENDINGS, "name", "number", "code"):
        words = words[:-1]
    word = words[-1].removesuffix("id") if words and words[-1] not in listed else "".join(words[-1:])
    return listed.index(word) if word in listed else None


def is_transport(steps: tuple[str, ...]) -> bool:
    """Whether the path leads to how a message came: by which LoRaWAN gateway, or how long Metricbeat took."""
    return _TRANSPORT.search(".".join(steps)) is not None


def is_metadata(steps: tuple[str, ...]) -> bool:
    """Whether the path leads to facts about the readings. They may hold an id or a time."""
    return is_transport(steps) or any(words_of(step)[-1:] in (("metadata",), ("meta",)) for step in steps)


def is_id(name: str) -> bool:
    return not set(words_of(name)[-1:]).isdisjoint(ID_ENDINGS)


def time_rank(name: str) -> int | None:
    """0 for a name of the reading's own time, 1 for that of another, and None for no time's."""
    words = set(words_of(name)).difference(TIME_UNITS)
    if (
        words
        and words.issubset((*OWN_TIMES, "event", "reading", "at", "date", "stamp"))
        and words != {"date"}
    ):
        return 0 if words & {*OWN_TIMES, "at"} else None
    return 1 if words & {*OWN_TIMES, *OTHER_TIMES} else None
