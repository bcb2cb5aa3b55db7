"""DuckDB, alone and with a library that scores."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from inspect import Parameter, Signature
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa

from bench.contenders.onnx_runtime import predictor
from bench.contenders.predictor import Predictor
from bench.flights import MODEL, scoring_query
from bench.measure import Job, RunSql
from bench.sql import quoted
from examples.make import FEATURES


def version() -> str:
    return f"DuckDB {duckdb.__version__}"


@contextmanager
def connect(tables: Mapping[str, Path], threads: int) -> Iterator[duckdb.DuckDBPyConnection]:
    with duckdb.connect(config={"threads": threads, "autoinstall_known_extensions": False}) as connection:
        connection.execute("SET enable_progress_bar = false")
        for name, file in tables.items():
            connection.execute(f"CREATE TABLE {name} AS SELECT * FROM {quoted(file)}")
        yield connection


@contextmanager
def engine(tables: Mapping[str, Path], threads: int) -> Iterator[RunSql]:
    with connect(tables, threads) as connection:
        yield lambda query: connection.execute(query).fetchall()


@contextmanager
def scoring(file: Path, threads: int, model: Predictor | None = None) -> Iterator[Job]:
    """The same SQL as Tenrel's, with the model as a Python function over Arrow arrays."""
    predict, takes_doubles = model or Predictor(predictor(MODEL))

    def delay(*columns: pa.ChunkedArray) -> pa.Array:
        features = np.stack(
            [column.to_numpy() for column in columns], axis=1, dtype=np.float64 if takes_doubles else np.float32
        )
        return pa.array(predict(features), pa.float64())

    # DuckDB counts a function's parameters.
    vars(delay)["__signature__"] = Signature([Parameter(name, Parameter.POSITIONAL_ONLY) for name in FEATURES])
    with connect({"trips": file}, threads) as connection:
        connection.create_function("delay", delay, ["DOUBLE"] * len(FEATURES), "DOUBLE", type="arrow")
        yield lambda: connection.execute(scoring_query()).fetchall()
