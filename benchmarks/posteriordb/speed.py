"""The part of `benchmarks.fair_speed` that has posteriordb's regular posteriors."""

from benchmarks import fair_speed
from benchmarks.processes import command_line


def run(quick: bool = False) -> dict:
    return fair_speed.run(names=fair_speed.REGULAR[: 1 if quick else None])


if __name__ == "__main__":
    command_line(__doc__, run, fair_speed.measure)
