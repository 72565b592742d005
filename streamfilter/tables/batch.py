"""The clean rows that a table hands out."""

from dataclasses import dataclass, field
from typing import Any

from streamfilter.errors import Problem

Message = bytes | dict[str, Any]


@dataclass
class Batch:
    """Consecutive rows of a table.

    Attributes:
        rows: (n,) clean values by column; for a row with a problem, the cells as written.
        messages: (n,) what the engine takes: a JSON line as it is, else the row.
        lines: (n,) each row's line in the file, from 1.
        problems: By position, why a row must not be filtered.
        position: Where to resume after this batch; None if it must be read again.
    """

    rows: list[dict[str, Any]] = field(default_factory=list)
    messages: list[Message] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    problems: dict[int, Problem] = field(default_factory=dict)
    position: dict[str, Any] | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, row: dict[str, Any], message: Message | None, line: int, problem: Problem | None) -> None:
        """Append the `row` of a `line`, with its `problem` if any. With no `message`, the row is its own."""
        if problem is not None:
            self.problems[len(self.rows)] = problem
        self.rows.append(row)
        self.messages.append(row if message is None else message)
        self.lines.append(line)

    def column(self, name: str) -> list[Any]:
        """The value under `name`, or None, in each row that has no problem."""
        return [row.get(name) for index, row in enumerate(self.rows) if index not in self.problems]

    def part(self, start: int, stop: int) -> "Batch":
        """The rows from `start` up to `stop`, as a batch with no position."""
        problems = {
            index - start: problem for index, problem in self.problems.items() if start <= index < stop
        }
        return Batch(self.rows[start:stop], self.messages[start:stop], self.lines[start:stop], problems)
