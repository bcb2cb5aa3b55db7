"""How long the scoring query takes to compile, in a process that has compiled nothing like it."""

import re
import statistics
from pathlib import Path

from bench import machine, page
from bench.contenders import tenrel
from bench.flights import MODEL, scoring_query, trips
from bench.measure import BenchError
from bench.settings import Settings
from bench.sql import quoted

PROCESSES = 3


def compile_seconds(threads: int, tables: dict[str, Path], source: str) -> float:
    with tenrel.shell(threads, tables, {"delay": MODEL}) as shell:
        report = "\n".join(str(row[-1]) for row in shell.sql(f"EXPLAIN ANALYZE {scoring_query(source)}"))
    milliseconds = re.findall(r"compile time: ([\d.]+) ms", report)
    if not milliseconds:
        raise BenchError(f"EXPLAIN ANALYZE reported no compile time:\n{report}")
    return sum(map(float, milliseconds)) / 1e3


def run(settings: Settings) -> str:
    file = trips(settings.rows)
    inputs = {"Table in memory": ({"trips": file}, "trips"), "Parquet file": ({}, quoted(file))}
    rows = []
    for name, (tables, source) in inputs.items():
        seconds = [compile_seconds(settings.threads, tables, source) for _ in range(PROCESSES)]
        rows.append([name, *(page.duration(pick(seconds)) for pick in (statistics.median, min, max))])
    table = page.table(["Input", "Median", "Shortest", "Longest"], rows)
    conditions = machine.conditions(settings.threads)
    return f"{settings.rows:,} rows, {PROCESSES} fresh processes each:\n\n{table}\n\n{conditions}"
