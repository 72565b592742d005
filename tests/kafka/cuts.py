"""Cutting logs, as an unclean election or a power cut does."""

import os

from tests.kafka.processes import wait_for


def log_sizes(cluster, judge, *topics):
    """The size of each segment of these topics on a cluster of one node, once no transaction is open."""
    wait_for(lambda: not any(map(judge.has_open_transaction, topics)), "every transaction to end")
    return segment_sizes(cluster, *topics)


def segment_sizes(cluster, *topics):
    segments = [path for topic in topics for path in cluster.folder.glob(f"data-1/{topic}-[0-9]*/*.log")]
    return {path: path.stat().st_size for path in segments}


def cut_back(cluster, sizes):
    """Kill the broker, take away all that the logs have gained since `sizes`, and start it again."""
    cluster.kill(1)
    for folder in {path.parent for path in sizes}:
        for path in folder.iterdir():
            if path in sizes:
                os.truncate(path, min(sizes[path], path.stat().st_size))
            elif path.suffix in (".log", ".index", ".timeindex", ".txnindex", ".snapshot"):
                path.unlink()
    cluster.start(1)
