"""Polars, with a library that scores."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl

from bench.contenders.onnx_runtime import predictor
from bench.contenders.predictor import BATCH_ROWS, Predictor
from bench.flights import MODEL
from bench.measure import Job, Rows
from examples.make import FEATURES


def version() -> str:
    return f"Polars {pl.__version__}"


@contextmanager
def scoring(file: Path, threads: int, model: Predictor | None = None) -> Iterator[Job]:
    """Filters in Polars, scores cache-sized batches on every thread, and aggregates in Polars."""
    table = pl.read_parquet(file)
    predict, takes_doubles = model or Predictor(predictor(MODEL))

    def job() -> Rows:
        far = table.lazy().filter(pl.col("distance") > 300)
        kept = far.select("carrier", pl.col(FEATURES).cast(pl.Float64 if takes_doubles else pl.Float32)).collect()
        features = kept.select(FEATURES).to_numpy(order="c")
        batches = np.array_split(features, len(features) // BATCH_ROWS + 1)
        scores = pl.Series(np.concatenate(list(pool.map(predict, batches)))).cast(pl.Float64)
        scored = kept.select("carrier").with_columns(score=scores)
        return list(scored.group_by("carrier").agg(pl.len(), pl.mean("score")).sort("carrier").rows())

    with ThreadPoolExecutor(threads) as pool:
        yield job


@cache
def scoring_answer(file: Path, threads: int) -> Rows:
    """The oracle of the suites that time Tenrel alone."""
    with scoring(file, threads) as job:
        return job()
