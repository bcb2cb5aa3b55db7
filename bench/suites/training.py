"""From a join to a trained network, beside PyTorch after DuckDB and after pandas."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
import polars as pl
import torch
from numpy.typing import NDArray

from bench import joined_flights, machine, page
from bench.contenders import duckdb, pytorch, tenrel
from bench.joined_flights import FEATURES, FOLDS, LABEL, OPTIONS, query
from bench.measure import BenchError, Rows, Timing, comparison, measure
from bench.settings import Settings

# From whether the held-out rows are wanted to the features and the label.
Fetch: TypeAlias = Callable[[bool], NDArray[np.float32]]
ALLOWED_ERROR = 1.05


def with_pytorch(name: str, fetch: Fetch, threads: int) -> tuple[Timing, float]:
    """Also returns the test RMSE. On batches so small, one thread may be the faster, so it is tried too."""
    trained = []

    def job() -> Rows:
        trained.append(pytorch.perceptron(fetch(False)))
        return []

    timings = []
    for count in {1, threads}:
        torch.set_num_threads(count)
        timings.append(measure(name, job, 0))
    return min(timings, key=lambda timing: timing.median), trained[-1](fetch(True))


def from_duckdb(tables: Mapping[str, Path], threads: int) -> tuple[Timing, float]:
    with duckdb.connect(tables, threads) as connection:

        def fetch(held_out: bool) -> NDArray[np.float32]:
            return connection.sql(query(held_out)).pl().cast(pl.Float32).to_numpy(order="c", writable=True)

        return with_pytorch("DuckDB with PyTorch", fetch, threads)


def from_pandas(tables: Mapping[str, Path], threads: int) -> tuple[Timing, float]:
    trips, planes, airports = (pd.read_parquet(tables[name]) for name in ("trips", "planes", "airports"))

    def fetch(held_out: bool) -> NDArray[np.float32]:
        chosen = trips[(trips["id"] % FOLDS == 0) == held_out]
        joined = chosen.merge(planes, on="tailnum").merge(airports, left_on="dest", right_on="faa")
        return np.ascontiguousarray(joined[[*FEATURES, LABEL]].to_numpy(np.float32))

    return with_pytorch("pandas with PyTorch", fetch, threads)


def run(settings: Settings) -> str:
    rows = max(100, settings.rows // 5)
    tables = joined_flights.tables(rows)
    with tenrel.shell(settings.threads, tables, {}) as shell:
        timing = measure(
            "Tenrel", partial(shell.sql, f"CREATE OR REPLACE MODEL m OPTIONS ({OPTIONS}) AS {query(False)}"), 0
        )
        [[error]] = shell.sql(f"SELECT rmse FROM evaluate(m, ({query(True)}))")
        [[trained_on]] = shell.sql(f"SELECT count(*) AS n FROM ({query(False)})")
    results = [
        (timing, cast(float, error)),
        from_duckdb(tables, settings.threads),
        from_pandas(tables, settings.threads),
    ]
    errors = ", ".join(f"{timing.name} {page.figure(error)}" for timing, error in results)
    if not results[0][1] <= ALLOWED_ERROR * min(error for _, error in results):
        raise BenchError(f"Tenrel's model is worse. RMSE: {errors}")
    parts = [
        f"{rows:,} flights, of which {trained_on:,} are trained on:",
        comparison([timing for timing, _ in results], timing),
        f"RMSE on the held-out flights, in minutes: {errors}.",
        machine.conditions(settings.threads, [duckdb.version(), f"pandas {pd.__version__}", pytorch.VERSION]),
    ]
    return "\n\n".join(parts)
