"""The 22 queries of TPC-H at scale factor 1, beside DuckDB and Hyper."""

import multiprocessing
import os
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path

from bench import machine, page
from bench.contenders import duckdb, hyper, tenrel
from bench.flights import data_folder
from bench.measure import Rows, RunSql, Timing, measure, peak_bytes
from bench.settings import ROOT, Settings

TABLES = ["region", "nation", "supplier", "customer", "part", "partsupp", "orders", "lineitem"]
QUERIES = [line.rstrip(";") for line in (ROOT / "bench/tpch.sql").read_text().splitlines() if not line.startswith("--")]
# The systems keep different numbers of digits in a quotient of decimals.
TOLERANCE = 1e-5
WARM_RUNS = [(5, 0)]


def generate() -> dict[str, Path]:
    folder = data_folder() / "tpch"
    if not folder.exists():
        unfinished = folder.with_suffix(".partial")
        generator = Path(sys.executable).parent / "tpchgen-cli"
        subprocess.run([generator, "parquet", "--scale-factor", "1", "--output-dir", unfinished], check=True)
        unfinished.rename(folder)
    return {table: folder / f"{table}.parquet" for table in TABLES}


def run_queries(name: str, sql: RunSql, answers: list[Rows] | None = None) -> list[Timing]:
    return [
        measure(f"{name} {n + 1}", partial(sql, query), TOLERANCE, answers[n] if answers else None, WARM_RUNS)
        for n, query in enumerate(QUERIES)
    ]


def run_duckdb(tables: dict[str, Path], threads: int, answers: list[Rows]) -> tuple[list[Timing], int]:
    """Runs in a process of its own, so that the peak is DuckDB's. What Python took beforehand is not counted."""
    before = peak_bytes(os.getpid())
    with duckdb.engine(tables, threads) as sql:
        return run_queries("DuckDB", sql, answers), peak_bytes(os.getpid()) - before


def run(settings: Settings) -> str:
    tables = generate()
    with tenrel.shell(settings.threads, tables, {}) as shell:
        timings, peaks = {"Tenrel": run_queries("Tenrel", shell.sql)}, {"Tenrel": shell.peak_bytes()}
    answers, versions = [timing.answer for timing in timings["Tenrel"]], []
    if "duckdb" in settings.peers:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            timings["DuckDB"], peaks["DuckDB"] = pool.apply(run_duckdb, (tables, settings.threads, answers))
        versions.append(duckdb.version())
    if "hyper" in settings.peers:
        with hyper.engine(tables, settings.threads) as sql:
            timings["Hyper"] = run_queries("Hyper", sql, answers)
        versions.append(hyper.version())

    columns = {name: [timing.median for timing in own] for name, own in timings.items()}
    columns |= {f"{name}, first run": [timing.first for timing in own] for name, own in timings.items()}
    rows = [[str(n + 1), *(page.duration(times[n]) for times in columns.values())] for n in range(len(QUERIES))]
    rows.append(["Geometric mean", *(page.duration(statistics.geometric_mean(times)) for times in columns.values())])
    memory = ", ".join(f"{name} {peak / 1e6:,.0f} MB" for name, peak in peaks.items())
    return (
        f"{page.table(['Query', *columns], rows)}\n\n"
        f"Peak resident memory, from loading the tables to the last query: {memory}.\n\n"
        f"{machine.conditions(settings.threads, versions)}"
    )
