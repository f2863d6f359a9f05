"""The factors that the learned method was trained and scored at."""

TESTED_RATIOS = (2.0, 100.0)


def is_tested(ratio: float) -> bool:
    return 0.99 * TESTED_RATIOS[0] <= ratio <= 1.01 * TESTED_RATIOS[1]


def untested_note(ratio: float) -> str:
    low, high = TESTED_RATIOS
    return f"Accuracy at a factor of {ratio:.3g} is unmeasured: the learned method was tested from {low:g} to {high:g}."
