"""The lines that stand at the top of a report, and on the terminal."""

from collections.abc import Iterable

from iifit.cautions import Caution

LOUD = {"misfit": "THE MODEL DOES NOT FIT THE DATA", "outdated": "RUN THIS AGAIN"}


def problem_alarms(problems: Iterable[str]) -> list[str]:
    return [f"NOT CONVERGED: {problem}." for problem in problems]


def caution_alarms(cautions: Iterable[Caution]) -> list[str]:
    return [
        f"{LOUD.get(caution['kind'], 'CAUTION')} ({caution['kind']}): {caution['message']}."
        for caution in cautions
    ]
