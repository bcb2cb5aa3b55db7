"""Flights, aircraft and airports, and the features of their join that a model is trained on."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from bench.flights import made_once, resampled, write
from examples import make

FEATURES = [*make.FEATURES, "seats", "lat", "lon", "alt"]
LABEL = "arr_delay"
# One flight in this many is held out.
FOLDS = 10
OPTIONS = (
    f"model_type = 'mlp', hidden_units = [64, 32], label = '{LABEL}', "
    "optimizer = 'adam', learning_rate = 0.001, batch_size = 256, epochs = 1, seed = 1"
)


def query(held_out: bool) -> str:
    return (
        f"SELECT {', '.join(FEATURES)}, {LABEL} FROM trips JOIN planes USING (tailnum) JOIN airports ON dest = faa "
        f"WHERE id % {FOLDS} {'=' if held_out else '>'} 0"
    )


def numbered(rows: int) -> Iterator[pa.Table]:
    first = 0
    for group in resampled(rows, ["tailnum", "dest", LABEL]):
        yield group.append_column("id", pa.array(np.arange(first, first + len(group))))
        first += len(group)


def tables(rows: int) -> dict[str, Path]:
    return {
        "trips": made_once(f"labelled-trips-{rows}.parquet", lambda path: write(path, numbered(rows))),
        "planes": made_once("planes.parquet", make.source("planes.csv")[["tailnum", "seats"]].to_parquet),
        "airports": made_once("airports.parquet", make.source("airports.csv")[["faa", "lat", "lon", "alt"]].to_parquet),
    }
