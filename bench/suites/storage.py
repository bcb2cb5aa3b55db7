"""What a database in a folder costs, by the size of its table: to open, to scan, and to change one row."""

import statistics
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from bench import machine, page
from bench.contenders import polars, tenrel
from bench.flights import MODEL, SCORE_TOLERANCE, data_folder, scoring_query, trips
from bench.measure import check
from bench.settings import Settings
from bench.sql import quoted

OPENINGS = 15
WRITES = 300


def median_time(job: Callable[[Any], object], inputs: Iterable[object]) -> str:
    seconds = []
    for each in inputs:
        start = time.perf_counter()
        job(each)
        seconds.append(time.perf_counter() - start)
    return page.duration(statistics.median(seconds))


def costs(rows: int, threads: int, folder: Path) -> list[str]:
    file = trips(rows)
    with tenrel.shell(threads, {}, {"delay": MODEL}, folder) as shell:
        shell.sql("SET engine = 'auto'")
        shell.sql(f"CREATE TABLE trips AS SELECT row_number() OVER () AS id, * FROM {quoted(file)}")
    size = sum(each.stat().st_size for each in folder.rglob("*") if each.is_file())

    def open_and_read(_: int) -> None:
        with tenrel.shell(threads, {}, {}, folder) as shell:
            check("Tenrel", [[len(shell.sql("DESCRIBE trips"))]], [[14]], 0)

    opening = median_time(open_and_read, range(OPENINGS))
    expected = polars.scoring_answer(file, threads)
    with tenrel.shell(threads, {}, {}, folder) as shell:
        scans = [
            median_time(lambda _: check("Tenrel", shell.sql(scoring_query()), expected, SCORE_TOLERANCE), range(runs))
            for runs in (1, 5)
        ]
        shell.sql("SET engine = 'auto'")
        spread = [1 + at * (rows // WRITES) for at in range(WRITES)]
        writes = [
            median_time(shell.sql, (template.format(new=rows + id, id=id) for id in spread))
            for template in (
                "INSERT INTO trips (id, carrier, distance) VALUES ({new}, 'UA', 500)",
                "UPDATE trips SET distance = 500 WHERE id = {id}",
                "DELETE FROM trips WHERE id = {id} + 1",
            )
        ]
        check("Tenrel", shell.sql("SELECT count(*) AS n FROM trips"), [[rows]], 0)
    return [f"{rows:,}", f"{page.figure(size / 1e6)} MB", opening, *scans, *writes]


def run(settings: Settings) -> str:
    lines = []
    for rows in (max(settings.rows // 1000, 2 * WRITES), settings.rows):
        with tempfile.TemporaryDirectory(dir=data_folder()) as folder:
            lines.append(costs(rows, settings.threads, Path(folder)))
    header = ["Rows", "Folder", "Start and open", "First scoring", "Warm scoring", "`INSERT`", "`UPDATE`", "`DELETE`"]
    return f"{page.table(header, lines)}\n\n{machine.conditions(settings.threads)}"
