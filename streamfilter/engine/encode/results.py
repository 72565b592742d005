"""The results of a batch as columns. Every way out starts from these: messages, table rows and metrics."""

import operator
from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import numpy as np

from streamfilter.engine.columns import Coded
from streamfilter.engine.encode.messages import ChosenLabels, encode_messages
from streamfilter.engine.fields import FORECAST_T
from streamfilter.engine.form import Form
from streamfilter.engine.layout import AT, DEGREES, GAP, LOGLIK, OUTLIER, SQUARES, STATUS, Index, Ints, Report
from streamfilter.engine.model_group import ModelGroup
from streamfilter.engine.outcome import STATUSES, Health, Outcome, Rejection
from streamfilter.engine.packed import Packed
from streamfilter.engine.step.reading import report_p_values
from streamfilter.engine.step.stepper import Arrivals, Stepped, Stepper
from streamfilter.model.clock.ahead import times_ahead
from streamfilter.model.clock.clock import Clock

Item = TypeVar("Item")


class GroupResults(NamedTuple):
    """The n results of one model group, which all have the same fields."""

    sources: Index  # (n,): the position in the batch of each result's message
    labels: ChosenLabels  # each of the fields in `Labels`
    form: Form
    report: Report
    statuses: dict[str, int]
    clock: Clock

    def chosen_labels(self) -> ChosenLabels:
        """The chosen fields that are not among the numbers. One that this model lacks is None."""
        form = self.form
        labels = {name: self.labels.get(name) for name in form.chosen if name not in form.shapes}
        if FORECAST_T in labels:
            (steps,) = form.chosen[FORECAST_T]
            labels[FORECAST_T] = times_ahead(
                self.clock, list(self.labels["t"]), self.report.notes[:, AT], steps
            )
        return labels


def group_results(stepper: Stepper, arrivals: Arrivals, stepped: Stepped, ids: Packed) -> GroupResults:
    """Complete the numbers of a step, and label them. `ids` are those of the whole batch."""
    group, report, notes = stepper.group, stepped.report, stepped.report.notes
    if "p_value" in stepper.form.chosen:
        report_p_values(report.scores, report.numbers, stepper.form.offsets.p_value)
    sources = arrivals.positions[stepped.sources]
    places = arrivals.models[stepped.sources[: 1 if len(group) == 1 else None]] >> 1
    counts = np.bincount(notes[:, STATUS]).tolist()
    statuses = {name: count for name, count in zip(STATUSES, counts, strict=False) if count}
    names = group.name_counts
    labels = {
        "series": ids.take(sources),
        "t": _times(stepped.times, notes[:, AT], group),
        "model": next(iter(names)) if len(names) == 1 else group.names[places].tolist(),
        "version": group.versions[places[0]] if len(group) == 1 else group.versions[places].tolist(),
        "status": next(iter(statuses)) if len(statuses) == 1 else Coded(list(STATUSES), notes[:, STATUS]),
        "gap": notes[:, GAP].tolist() if np.count_nonzero(notes[:, GAP]) else 0,
        "revision": stepped.revisions,
    }
    return GroupResults(sources, labels, stepper.form, report, statuses, group.settings.schema.clock)


def _times(times: list[Any] | Coded, ticks: Ints, group: ModelGroup) -> list[Any] | Coded:
    """The clock names the period of a reading that has no time."""
    values = times.values if isinstance(times, Coded) else times
    # Looking for None by `in` would compare it with every time, which is several times slower.
    if all(values):
        return times
    codes = times.codes.astype(np.intp) if isinstance(times, Coded) else np.arange(len(times))
    untimed = np.array([value is None for value in values])[codes]
    distinct, places = np.unique(ticks[untimed], return_inverse=True)
    codes[untimed] = len(values) + places
    named = map(group.settings.schema.clock.label, distinct.tolist())
    return Coded([*values, *named], codes).take(slice(None))


class Results:
    """A batch's results before they are encoded, and its rejections. Its length counts the results."""

    def __init__(self, groups: list[GroupResults], rejections: list[Rejection], combined: int = 0) -> None:
        self.groups, self.rejections, self.combined = groups, rejections, combined
        self._order = np.empty(0, np.intp)
        if len(groups) > 1:
            self._order = np.concatenate([group.sources for group in groups]).argsort(kind="stable")

    def __len__(self) -> int:
        return sum(len(group.sources) for group in self.groups)

    def in_order(self, items_of: Callable[[GroupResults], list[Item]]) -> list[Item]:
        """An item per result, made a group at a time and put in the order of the messages."""
        if len(self.groups) == 1:
            return items_of(self.groups[0])
        items = list(chain.from_iterable(map(items_of, self.groups)))
        return list(map(items.__getitem__, self._order.tolist()))

    def packed_in_order(self, items_of: Callable[[GroupResults], Packed]) -> Packed:
        """`in_order` for byte strings in one buffer."""
        items = Packed.chain(list(map(items_of, self.groups)) or [Packed.of([])])
        return items.take(self._order) if len(self.groups) > 1 else items

    def packed(
        self, encoding: str, schema_ids: Mapping[str, int] | None = None, ending: bytes = b""
    ) -> Packed:
        """Each result in this `encoding`, with this `ending`. `schema_ids` are as for `Engine`.

        Those of a single group lie end to end, and fill the buffer.
        """
        return self.packed_in_order(
            lambda one: encode_messages(
                one.chosen_labels(), one.form, one.report.numbers, encoding, schema_ids, ending
            )
        )

    def messages(self, encoding: str, schema_ids: Mapping[str, int] | None = None) -> list[bytes]:
        """`packed` as a list."""
        return self.packed(encoding, schema_ids).tolist()

    def keys(self) -> Packed:
        """The series id of each result."""
        return self.packed_in_order(lambda group: group.labels["series"])

    def sources(self) -> Index:
        """The position in the batch of the message that caused each result."""
        sources = np.concatenate([self._order[:0], *(group.sources for group in self.groups)])
        return sources[self._order] if len(self.groups) > 1 else sources

    def summary(self) -> Outcome:
        """All of an Outcome but the results themselves: what a host's metrics and dead letters need."""
        outcome = Outcome(rejections=self.rejections, combined=self.combined)
        for group in self.groups:
            for status, count in group.statuses.items():
                outcome.statuses[status] = outcome.statuses.get(status, 0) + count
            for name, sums in _health(group.report, group.labels["model"]).items():
                earlier = outcome.health.get(name)
                outcome.health[name] = Health(*map(operator.add, sums, earlier)) if earlier else sums
        return outcome

    def encode(self, encoding: str, schema_ids: Mapping[str, int] | None = None) -> Outcome:
        """The `summary` with the encoded results, their keys and their sources."""
        outcome = self.summary()
        outcome.keys, outcome.sources = self.keys().tolist(), self.sources().tolist()
        outcome.values = self.messages(encoding, schema_ids)
        return outcome


def _health(report: Report, names: str | list[str]) -> dict[str, Health]:
    scores = report.scores
    judged = (scores[:, DEGREES] > 0) & (report.notes[:, STATUS] != OUTLIER) & np.isfinite(scores[:, LOGLIK])
    if np.count_nonzero(judged) < len(judged):
        scores = scores[judged]
    if isinstance(names, str):
        with np.errstate(over="ignore"):  # the metrics pass over a sum that is infinite
            sums = [float(scores[:, column].sum()) for column in (LOGLIK, SQUARES, DEGREES)]
        return {names: Health(len(scores), sums[0], sums[1], int(sums[2]))} if len(scores) else {}
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
    groups = np.fromiter(map(numbers.__getitem__, names), np.intp, len(names))[judged]
    totals = [np.bincount(groups, weights, len(numbers)).tolist() for weights in (None, *scores.T)]
    return {
        name: Health(count, loglik, squares, int(degrees))
        for name, count, loglik, squares, degrees in zip(numbers, *totals, strict=True)
        if count
    }
