"""What training adds to the memory of a process, with the rows held and with them streamed."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import cast

from bench import joined_flights, machine, page
from bench.contenders import tenrel
from bench.joined_flights import FEATURES, OPTIONS, query
from bench.settings import Settings
from bench.sql import quoted

FLOAT_BYTES = 4
# The allocator gives freed memory back after a delay, and training must not find any left from loading.
PURGE_SECONDS = 2


def train(tables: Mapping[str, Path], limit: str | None, threads: int) -> list[str]:
    with tenrel.shell(threads, {} if limit else tables, {}) as shell:
        if limit:
            shell.sql(f"SET memory_limit = '{limit}'")
            for name, file in tables.items():
                shell.sql(f"CREATE VIEW {name} AS SELECT * FROM {quoted(file)}")
        time.sleep(PURGE_SECONDS)
        [[rows]] = shell.sql(f"SELECT count(*) AS n FROM ({query(False)})")
        before, start = shell.restart_peak(), time.perf_counter()
        shell.sql(f"CREATE MODEL m OPTIONS ({OPTIONS}) AS {query(False)}")
        seconds, rise = time.perf_counter() - start, shell.peak_bytes() - before
        [[error]] = shell.sql(f"SELECT rmse FROM evaluate(m, ({query(True)}))")
    matrix = cast(int, rows) * len(FEATURES) * FLOAT_BYTES
    return [
        f"Files, under a limit of {limit}" if limit else "Tables",
        f"{rows:,}",
        *(f"{size / 1e6:,.0f} MB" for size in (matrix, before, rise)),
        f"{page.figure(rise / matrix)}x",
        page.duration(seconds),
        page.figure(cast(float, error)),
    ]


def run(settings: Settings) -> str:
    small, large = (joined_flights.tables(rows) for rows in (max(100, settings.rows // 5), settings.rows))
    cases = [(small, None), (large, None), (large, "128MB")]
    header = ["Source", "Rows", "Feature matrix", "Before", "Rise to the peak", "Of the matrix", "Time", "Test RMSE"]
    table = page.table(header, [train(tables, limit, settings.threads) for tables, limit in cases])
    return f"{table}\n\n{machine.conditions(settings.threads)}"
