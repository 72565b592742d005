"""From the numbers of a step to results."""
