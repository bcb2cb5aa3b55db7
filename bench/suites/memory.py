"""Peak memory of scoring a Parquet file without loading it, and of scoring one ten times as large."""

import shutil
import tempfile
import time
from pathlib import Path
from typing import cast

import pyarrow.parquet as pq

from bench import machine, page
from bench.contenders import polars, tenrel
from bench.flights import MODEL, SCORE_TOLERANCE, data_folder, scoring_query, trips, write
from bench.measure import BenchError, Rows, check, progress
from bench.settings import Settings
from bench.sql import quoted

COPIES = 10


def score(file: Path, threads: int, expected: Rows) -> list[str]:
    with tenrel.shell(threads, {}, {"delay": MODEL}) as shell:
        start = time.perf_counter()
        answer = shell.sql(scoring_query(quoted(file)))
        seconds = time.perf_counter() - start
        peak = shell.peak_bytes()
    check("Tenrel", answer, expected, SCORE_TOLERANCE)
    rows = pq.read_metadata(file).num_rows
    return [f"{rows:,}", f"{file.stat().st_size / 1e6:,.0f} MB", f"{peak / 1e6:,.0f} MB", page.duration(seconds)]


def write_copies(file: Path, destination: Path) -> None:
    needed = COPIES * file.stat().st_size
    if shutil.disk_usage(destination.parent).free < needed:
        raise BenchError(f"the memory suite needs {needed / 1e9:.1f} GB free in {data_folder()}: see BENCH_DATA")
    progress(f"Writing {needed / 1e9:.1f} GB to {destination}, for the length of one query")
    source = pq.ParquetFile(file)
    groups = map(source.read_row_group, range(source.num_row_groups))
    write(destination, (group for group in groups for _ in range(COPIES)))


def run(settings: Settings) -> str:
    file = trips(settings.rows)
    expected = polars.scoring_answer(file, settings.threads)
    rows = [score(file, settings.threads, expected)]
    with tempfile.TemporaryDirectory(dir=data_folder()) as folder:
        large = Path(folder, "trips.parquet")
        write_copies(file, large)
        multiplied = [(carrier, COPIES * cast(int, count), mean) for carrier, count, mean in expected]
        rows.append(score(large, settings.threads, multiplied))
    table = page.table(["Rows", "File", "Peak resident memory", "Time, one run"], rows)
    return f"{table}\n\n{machine.conditions(settings.threads)}"
