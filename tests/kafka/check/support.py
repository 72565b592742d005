"""`streamfilter check`, with its lines taken apart."""

import json
import random
import re
from collections import defaultdict


class Check:
    def __init__(self, pipeline, *arguments, **settings):
        done = pipeline.command("check", *arguments, **settings)
        print(done.stdout)  # shown if the test fails
        *lines, self.summary = done.stdout.splitlines()
        assert all(map(str.isprintable, lines))
        self._texts = defaultdict(list)
        for line in lines:
            self._texts[line[:7].strip(), line[7:21].strip()].append(line[21:])
        self.verdicts = {verdict for verdict, _ in self._texts}
        self.faults = {step: self.says(verdict, step) for verdict, step in self._texts if verdict == "FAULT"}
        assert done.exit_code == bool(self.faults)

    def says(self, verdict, step):
        return " | ".join(self._texts.get((verdict, step), []))

    def finds(self, **patterns):
        """Just these steps have faults, and each matches its pattern."""
        wanted = {step.replace("_", " "): pattern for step, pattern in patterns.items()}
        assert self.faults.keys() == wanted.keys()
        for step, pattern in wanted.items():
            assert re.search(pattern, self.faults[step])
        return self


def trending(periods, series=4, noise=1.0, start=0):
    """Readings from the model `trend()`, with all its noise `noise` times as large."""
    chance = random.Random(start)
    for number in range(series):
        level = slope = 0
        for t in range(start, start + periods):
            level += slope + chance.gauss(0, noise * 0.1**0.5)
            slope += chance.gauss(0, noise * 0.1)
            yield f"sensor-{number}", json.dumps({"t": t, "y": level + chance.gauss(0, noise)})
