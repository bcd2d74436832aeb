"""Four of the formulas in `benchmarks.published.speed`: the textbook mixed models."""

from benchmarks.processes import command_line
from benchmarks.published import speed
from benchmarks.published.models import TEXTBOOK


def run(quick: bool = False) -> dict:
    return speed.run(names=tuple(TEXTBOOK)[: 1 if quick else None])


if __name__ == "__main__":
    command_line(__doc__, run, speed.measure)
