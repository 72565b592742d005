"""The alerts topic, which only an application with alerts has, and reading its records."""

from typing import Any

import msgspec

from streamfilter.kafka.client.cluster import Client, Topic, describe_topics, partition_counts
from streamfilter.kafka.client.reader import Record
from streamfilter.kafka.failures import BROKER_ERRORS, refusal
from streamfilter.kafka.topics import App, Sizing, alerts_faults, create_alerts, refuse_first
from streamfilter.notices import Notice, is_alert

#: Marks an alert that `state --reset` wrote under a worker's producer id. No position knows of it.
RESET_HEADER = "streamfilter.reset"


def read_notice(record: Record, topic: str, partition: int) -> Notice | None:
    """None if the record is no alert."""
    text = record.value or b""
    try:
        fields = msgspec.json.decode(text, type=dict[str, Any])
    except (msgspec.MsgspecError, ValueError, RecursionError):
        return None
    if not is_alert(fields):
        return None
    return Notice(fields, text, max(record.timestamp or 0, 0), f"{topic}-{partition}-{record.offset}")


async def find_alerts_topic(client: Client, app: App) -> dict[str, Topic]:
    """Its description by name, if it exists and this user may see it."""
    try:
        exists = await partition_counts(client, [app.alerts])
        return await describe_topics(client, [app.alerts]) if exists else {}
    except BROKER_ERRORS as error:
        if refusal(error):
            return {}
        raise


async def require_alerts_topic(client: Client, app: App, sizing: Sizing) -> dict[str, Topic]:
    """Its description by name. It is created if need be."""
    await create_alerts(client, app, sizing)
    topics = await describe_topics(client, [app.alerts])
    refuse_first(alerts_faults(topics[app.alerts]))
    return topics
