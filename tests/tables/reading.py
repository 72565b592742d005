"""Helpers for the tests of the table reader."""

import json
import os

from streamfilter.tables import Batch, ReadOptions, Wanted, open_table

DEMAND = Wanted(time="date", values=("demand",), exog=("temp",))


def read(path, wanted=DEMAND, resume=None, size=4096, **options):
    """All batches as one, with the last position that could be stored, and the notes."""
    whole = Batch(position=resume)
    whole.notes = []
    with open_table(path, ReadOptions(**options), wanted, resume, whole.notes.append) as table:
        for batch in table.batches(size):
            for index, row in enumerate(batch.rows):
                whole.add(row, batch.messages[index], batch.lines[index], batch.problems.get(index))
            if batch.position is not None:
                whole.position = json.loads(json.dumps(batch.position))
    return whole


def saved(folder, content, name="data.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def column(batch, name):
    return [row.get(name) for index, row in enumerate(batch.rows) if index not in batch.problems]


def faults(batch):
    return {batch.lines[index]: problem.code for index, problem in batch.problems.items()}


def piped(content, wanted=DEMAND, **options):
    """As `read`, for a few lines that come through a pipe."""
    reading_end, writing_end = os.pipe()
    with os.fdopen(writing_end, "wb") as pipe:
        pipe.write(content if isinstance(content, bytes) else content.encode())
    with os.fdopen(reading_end):
        return read(f"/dev/fd/{reading_end}", wanted, **options)
