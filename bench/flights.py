"""The flight data, and the scoring query that runs on it."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bench.measure import progress
from bench.settings import ROOT
from examples.make import FEATURES, complete_flights

MODEL = ROOT / "examples/mlp.onnx"
# The network computes in single precision, and each system orders its sums in its own way.
SCORE_TOLERANCE = 1e-4
GROUP_ROWS = 250_000
NOISY = ["dep_delay", "air_time", "temp", "humid", "wind_speed", "pressure"]


def scoring_query(source: str = "trips") -> str:
    return (
        f"SELECT carrier, count(*) AS n, avg(delay({', '.join(FEATURES)})) AS score "
        f"FROM {source} WHERE distance > 300 GROUP BY carrier ORDER BY carrier"
    )


def data_folder() -> Path:
    folder = Path(os.environ["BENCH_DATA"]).resolve()
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def made_once(name: str, save: Callable[[Path], object]) -> Path:
    path = data_folder() / name
    if not path.exists():
        progress(f"Making {path}")
        # XGBoost picks the format by the ending.
        unfinished = path.with_stem("unfinished")
        save(unfinished)
        unfinished.rename(path)
    return path


def resampled(rows: int, others: Sequence[str] = ("carrier",)) -> Iterator[pa.Table]:
    """Real flights drawn with replacement, with noise so that no two are alike. Fewer rows are a prefix of more."""
    real = pa.Table.from_pandas(complete_flights(others)[[*others, *FEATURES]], preserve_index=False)
    random = np.random.default_rng(1)
    for start in range(0, rows, GROUP_ROWS):
        group = real.take(random.integers(len(real), size=GROUP_ROWS)).to_pandas()
        group[NOISY] += random.normal(0, 0.5, (GROUP_ROWS, len(NOISY)))
        yield pa.Table.from_pandas(group.head(rows - start), preserve_index=False).replace_schema_metadata()


def write(path: Path, groups: Iterable[pa.Table]) -> None:
    """Writes one row group at a time."""
    remaining = iter(groups)
    first = next(remaining)
    repetitive = [name for name in first.column_names if name not in NOISY]
    with pq.ParquetWriter(path, first.schema, use_dictionary=repetitive) as writer:
        writer.write_table(first)
        for group in remaining:
            writer.write_table(group)


def trips(rows: int) -> Path:
    """A Parquet file of so many flights, made once."""
    return made_once(f"trips-{rows}.parquet", lambda path: write(path, resampled(rows)))
