"""The scoring query, beside the stacks that a user would pick instead."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from bench import chart, machine
from bench.contenders import duckdb, onnx_runtime, polars, postgres, postgres_cluster, spark, tenrel
from bench.flights import MODEL, SCORE_TOLERANCE, scoring_query, trips
from bench.measure import Job, Timing, comparison, measure, progress
from bench.settings import PAGE, Settings

CHART = "charts/scoring.svg"


@dataclass(frozen=True)
class Peer:
    name: str
    start: Callable[[Path, int], AbstractContextManager[Job]]
    version: Callable[[], str]
    prefix_only: bool = False


PEERS = {
    "polars": Peer("Polars", polars.scoring, polars.version),
    "duckdb": Peer("DuckDB, Arrow UDF", duckdb.scoring, duckdb.version),
    "spark": Peer("Spark, pandas UDF", spark.scoring, spark.version),
    "postgres-batched": Peer("PostgreSQL, batched PL/Python", postgres.scoring_batched, postgres_cluster.version),
    "postgres-per-row": Peer(
        "PostgreSQL, per-row PL/Python", postgres.scoring_per_row, postgres_cluster.version, prefix_only=True
    ),
}


def race(rows: int, threads: int, peers: list[Peer]) -> list[Timing]:
    """Tenrel's timing, then each peer's. Only one system is up at a time."""
    file = trips(rows)
    with tenrel.shell(threads, {"trips": file}, {"delay": MODEL}) as shell:
        timings = [measure("Tenrel", lambda: shell.sql(scoring_query()), SCORE_TOLERANCE)]
    for peer in peers:
        progress(f"{peer.name}: loading {rows:,} rows")
        with peer.start(file, threads) as job:
            timings.append(measure(peer.name, job, SCORE_TOLERANCE, timings[0].answer))
    return timings


def rate(timing: Timing, rows: int, note: str = "") -> chart.Rate:
    millions = rows / 1e6
    return chart.Rate(timing.name + note, millions / timing.first, millions / timing.median, timing.name == "Tenrel")


def run(settings: Settings) -> str:
    peers = [peer for key, peer in PEERS.items() if key in settings.peers]
    slow = [peer for peer in peers if peer.prefix_only and settings.prefix_rows < settings.rows]

    timings = race(settings.rows, settings.threads, [peer for peer in peers if peer not in slow])
    rates = [rate(timing, settings.rows) for timing in timings]
    parts = [f"All {settings.rows:,} rows:", comparison(timings, timings[0])]
    if slow:
        prefix = f"first {settings.prefix_rows:,} rows"
        timings = race(settings.prefix_rows, settings.threads, slow)
        rates += [rate(timing, settings.prefix_rows, f"\n({prefix})") for timing in timings[1:]]
        parts += [f"The {prefix} only:", comparison(timings, timings[0])]
    if settings.publish:
        chart.draw(PAGE.parent / CHART, rates, "Million rows a second")
        parts.insert(0, f"![Rows scanned a second by each system, from the tables below]({CHART})")
    versions = [*(peer.version() for peer in peers), onnx_runtime.VERSION]
    return "\n\n".join([*parts, machine.conditions(settings.threads, versions)])
