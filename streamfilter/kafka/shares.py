"""A share of the work: what its one owner reads, and where that owner writes."""

from dataclasses import dataclass
from typing import NamedTuple

from streamfilter.kafka.client.cluster import Topic
from streamfilter.kafka.topics import App

POSITION_KEY = b"\xffposition"  # not UTF-8, so never the id of a series


class Place(NamedTuple):
    """A partition of a topic."""

    topic: str
    partition: int

    def __str__(self) -> str:
        return f"{self.topic}-{self.partition}"


@dataclass(frozen=True)
class Share:
    """The filter has one for each input partition. A source's may read and write several."""

    transactional_id: str
    input: Place  # the first, if there are several
    outputs: dict[str, Place]  # by the names that a position has for them
    state: Place
    key: bytes = POSITION_KEY  # of the position, in the state
    crowded: frozenset[str] = frozenset()  # the topics in which other shares write to the same partitions

    @property
    def places(self) -> dict[str, Place]:
        """All that the owner writes to."""
        return {**self.outputs, self.state.topic: self.state}

    @property
    def written_topics(self) -> list[str]:
        return list(dict.fromkeys(place.topic for place in self.places.values()))

    def name_of(self, topic: str, partition: int) -> str:
        """An output goes by its topic's name, unless it is one of several partitions."""
        return topic if topic in self.outputs else str(Place(topic, partition))


def filter_share(app: App, topics: dict[str, Topic], partition: int) -> Share:
    """Of an input partition. Dead letters, and alerts if `topics` has them, may have fewer partitions."""
    written = [name for name in (*app.outputs, app.alerts) if name in topics]
    places = {name: Place(name, partition % topics[name].partitions) for name in written}
    state = places.pop(app.state)
    inputs = topics.get(app.input, topics[app.state]).partitions  # a reset needs no input topic
    crowded = frozenset(name for name in places if topics[name].partitions < inputs)
    return Share(app.transactional_id(partition), Place(app.input, partition), places, state, crowded=crowded)
