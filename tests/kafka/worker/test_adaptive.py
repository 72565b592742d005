"""What a series has learned passes from one worker to the next."""

import msgpack
import numpy as np
import pytest

from streamfilter.model.document import Document

pytestmark = pytest.mark.kafka


def test_a_spec_without_variances_scores_counts_across_restarts(pipeline):
    pipeline.document = Document.from_dict(
        {"kind": "local_level", "adaptive": True, "transform": "log1p", "outlier_threshold": 0.001}
    )
    pipeline.publish(partitions=2)
    counts = np.random.default_rng(0).poisson([0.2, 5000], (300, 2)).tolist()
    counts[-1] = [0, 0]
    for first, stop in ((0, 1), (1, 150), (150, 300)):
        pipeline.produce(
            (key, msgpack.packb({"t": t, "y": y}))
            for t in range(first, stop)
            for key, y in zip((b"rare", b"busy"), counts[t], strict=True)
        )
        pipeline.work_here()
    pipeline.check()
    rows = pipeline.results()
    last = {row["series"]: row for row in rows}
    assert len(rows) == 600
    assert last["busy"]["rarity"] < 1e-6 < 0.1 < last["rare"]["rarity"]
    assert last["rare"]["forecast_lower"] == [[0.0]]
    assert last["busy"]["version"] in pipeline.command("models").stdout
