"""Simulated thermometers as JSON Lines: a reading a second from each, and now and then a spike or fault."""

import itertools
import json
import math
import random
import time
from collections.abc import Iterator

SENSORS = 200


def rounds() -> Iterator[list[str]]:
    """The lines of each second, as it comes."""
    rng = random.Random(0)
    levels = [rng.gauss(20, 3) for _ in range(SENSORS)]
    for second in itertools.count(math.ceil(time.time())):
        time.sleep(max(second - time.time(), 0))
        levels = [level + rng.gauss(0, 0.1) for level in levels]
        lines = []
        for number, level in enumerate(levels):
            luck = rng.random()
            reading = round(level + rng.gauss(0, 0.5) + (15 if luck < 0.002 else 0), 2)
            message = {"sensor": f"sensor-{number}", "time": second, "temperature": reading}
            lines.append(json.dumps(message | {"temperature": "fault"} if luck > 0.999 else message))
        yield lines


if __name__ == "__main__":
    for lines in rounds():
        print("\n".join(lines), flush=True)
