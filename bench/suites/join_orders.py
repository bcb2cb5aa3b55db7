"""How much the written order of a rule's atoms matters, under each way to choose orders."""

import itertools
import math
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path

from bench import facts, machine, page
from bench.contenders import datalog
from bench.settings import Settings

CASES = [
    ("Andersen", "andersen", facts.andersen),
    ("Context-sensitive", "contexts", facts.contexts),
    ("Flipping", "flip", facts.flip),
]
SPELLINGS = 6
LIMIT = 10
ATOM = re.compile(r"\w+\([^()]*\)")


def respelled(program: str, number: int) -> str:
    """Each rule's atoms in one of their orders. Six spellings cover all of three atoms, and a spread of more."""

    def reorder(rule: re.Match[str]) -> str:
        orders = list(itertools.permutations(ATOM.findall(rule[0])))
        atoms = iter(orders[number * math.ceil(len(orders) / SPELLINGS) % len(orders)])
        return ATOM.sub(lambda _: next(atoms), rule[0])

    return re.sub(r":-.*", reorder, program)


def spread(outcomes: Sequence[datalog.Outcome | None]) -> list[str]:
    """The best time, the worst, and their ratio."""
    times = [outcome.seconds for outcome in outcomes if outcome]
    if not times:
        return [f"over {LIMIT} s"] * 2 + [""]
    worst, over = (LIMIT, "over ") if None in outcomes else (max(times), "")
    return [page.duration(min(times)), over + page.duration(worst), f"{over}{page.figure(worst / min(times))}x"]


def run(settings: Settings) -> str:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for title, name, make in CASES:
            programs = [Path(folder, f"{number}.dl") for number in range(SPELLINGS)]
            for number, program in enumerate(programs):
                program.write_text(respelled((datalog.PROGRAMS / f"{name}.dl").read_text(), number))
            for setting, runs in (("background", 5), ("blocking", 3), ("ahead", 3), ("written", 1)):
                commands = [datalog.tenrel(each, settings.threads, "--join-orders", setting) for each in programs]
                outcomes = datalog.compare(commands, facts.folder(make), runs, LIMIT)
                rows.append([title, f"`{setting}`", *spread(outcomes)])
    table = page.table(["Program", "`--join-orders`", "Best spelling", "Worst spelling", "Ratio"], rows)
    return f"{table}\n\n{machine.conditions(settings.threads)}"
