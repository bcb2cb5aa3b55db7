"""The gain of a named rewrite: one query, with the rewrite and without it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from bench import machine, page
from bench.contenders import tenrel
from bench.flights import SCORE_TOLERANCE
from bench.measure import BenchError, measure

ENOUGH = [(9, 0), (3, 1), (1, 3)]


@dataclass(frozen=True)
class Case:
    rewrite: str
    # What the query does, for the table.
    name: str
    # Statements that are not timed. One that an earlier case has run is not run again.
    setup: Sequence[str]
    query: str


def compare(shell: tenrel.Shell, case: Case) -> list[str]:
    """Fails unless the rewrite fires, goes when it is turned off, and leaves the answer as it is."""
    medians, answer = [], None
    for state, disabled in (("off", case.rewrite), ("on", "")):
        shell.sql(f"SET disabled_optimizations = '{disabled}'")
        plan = "\n".join(str(row[-1]) for row in shell.sql(f"EXPLAIN {case.query}"))
        if (case.rewrite in plan) != (state == "on"):
            raise BenchError(f"{case.rewrite} is {state}, but the plan is:\n{plan}")
        timing = measure(f"{case.rewrite} {state}", partial(shell.sql, case.query), SCORE_TOLERANCE, answer, ENOUGH)
        medians.append(timing.median)
        answer = timing.answer
    off, on = medians
    return [f"`{case.rewrite}`: {case.name}", page.duration(off), page.duration(on), f"{page.figure(off / on)}x"]


def report(cases: Sequence[Case], threads: int) -> str:
    """Runs the cases in one process, and returns their table."""
    rows, done = [], set()
    with tenrel.shell(threads, {}, {}) as shell:
        for case in cases:
            for statement in case.setup:
                if statement not in done:
                    shell.sql(statement)
                    done.add(statement)
            rows.append(compare(shell, case))
    return f"{page.table(['Rewrite and query', 'Off', 'On', 'Gain'], rows)}\n\n{machine.conditions(threads)}"
