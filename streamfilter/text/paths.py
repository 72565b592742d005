"""Dotted paths into nested messages, such as `tags.host` or `values.0`."""

from collections.abc import Mapping, Sequence
from typing import Any

_LONGEST_INDEX = 9  # digits


def follow(tree: Any, steps: Sequence[str], absent: Any = None) -> Any:
    """What lies at the end of the steps: None behind a null, and `absent` if nothing does.

    A field whose name holds dots wins over a path.
    """
    while steps and tree is not None:
        step, taken = steps[0], 1
        if isinstance(tree, dict | Mapping):
            for taken in range(len(steps), 0, -1):
                if (step := ".".join(steps[:taken])) in tree:
                    break
            else:
                return absent
            tree = tree[step]
        elif (
            isinstance(tree, list)
            and step.isdecimal()
            and len(step) <= _LONGEST_INDEX
            and int(step) < len(tree)
        ):
            tree = tree[int(step)]
        else:
            return absent
        steps = steps[taken:]
    return tree
