"""PostgreSQL, with ONNX Runtime in PL/Python: called once a row, or once a batch through arrays."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bench.contenders.postgres_cluster import Connection, cluster
from bench.flights import MODEL, scoring_query
from bench.measure import Job
from examples.make import FEATURES

# SQL's name and the binary COPY layout of each type. Carrier codes have two characters.
TYPES = {"large_string": ("text", "S2"), "int32": ("integer", ">i4"), "double": ("float8", ">f8")}
COPY_HEADER, COPY_TRAILER = b"PGCOPY\n\xff\r\n\0" + bytes(8), b"\xff\xff"
TABLE_BYTES_A_ROW = 130
# About 30,000 rows, which the carriers divide into batches of a few thousand.
PAGES_A_RANGE = 512

BATCHED_QUERY = """
    SELECT carrier, sum(n)::bigint, sum(total) / sum(n) FROM ranges, score_range(first, stop)
    GROUP BY carrier ORDER BY carrier
"""
LOAD_MODEL = f"""
    if not SD:
        import numpy, onnxruntime, os
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(os.path.expanduser("~/{MODEL.name}"), options)
        SD.update(numpy=numpy, run=session.run, input=session.get_inputs()[0].name)
    numpy = SD["numpy"]
"""


def binary_rows(batch: pa.RecordBatch) -> bytes:
    """COPY's binary format: a count of fields, then the length and the bytes of each."""
    layout = [("fields", ">i2")]
    for field in batch.schema:
        layout += [(f"{field.name} length", ">i4"), (field.name, TYPES[str(field.type)][1])]
    rows = np.empty(len(batch), layout)
    rows["fields"] = batch.num_columns
    for name in batch.schema.names:
        rows[f"{name} length"] = rows[name].itemsize
        rows[name] = batch[name].to_numpy(zero_copy_only=False)
    return bytes(rows.data)


def load(connection: Connection, file: pq.ParquetFile) -> None:
    """Leaves the table frozen, analysed and in shared buffers."""
    # Widest first, so that no row needs padding.
    fields = sorted(file.schema_arrow, key=lambda field: -np.dtype(TYPES[str(field.type)][1]).itemsize)
    columns = ", ".join(f"{field.name} {TYPES[str(field.type)][0]} NOT NULL" for field in fields)
    with connection.transaction():
        connection.execute(f"CREATE UNLOGGED TABLE trips ({columns})")
        statement = f"COPY trips ({', '.join(file.schema_arrow.names)}) FROM STDIN (FORMAT binary, FREEZE)"
        # One COPY a batch: within a COPY, libpq buffers without bound whatever the server has yet to read.
        for batch in file.iter_batches(batch_size=16_384):
            with connection.cursor().copy(statement) as copy:
                copy.write(COPY_HEADER + binary_rows(batch) + COPY_TRAILER)
    connection.execute("CREATE EXTENSION pg_prewarm; SELECT pg_prewarm('trips'); ANALYZE trips")


@contextmanager
def database(file: Path, threads: int) -> Iterator[Connection]:
    parquet = pq.ParquetFile(file)
    workers = threads - 1  # the leader works too
    options = {
        "shared_buffers": f"{128 + (parquet.metadata.num_rows * TABLE_BYTES_A_ROW >> 20)}MB",
        "work_mem": "256MB",
        "max_worker_processes": workers + 8,
        "max_parallel_workers": workers,
        "max_parallel_workers_per_gather": workers,
        "parallel_setup_cost": 0,
        "parallel_tuple_cost": 0,
        "min_parallel_table_scan_size": 0,
        # Otherwise the planner groups by sorting all the rows.
        "enable_sort": "off",
        # The time goes to function calls, which compiling does not shorten.
        "jit": "off",
    }
    with cluster(options, MODEL) as connection:
        load(connection, parquet)
        connection.execute(f"ALTER TABLE trips SET (parallel_workers = {workers})")
        yield connection


@contextmanager
def scoring_per_row(file: Path, threads: int) -> Iterator[Job]:
    """The same SQL as Tenrel's."""
    with database(file, threads) as connection:
        connection.execute(f"""
CREATE FUNCTION delay({", ".join(f'"{name}" float8' for name in FEATURES)}) RETURNS float8
LANGUAGE plpython3u STABLE STRICT PARALLEL SAFE COST 10000 AS $$ {LOAD_MODEL}
    return SD["run"](None, {{SD["input"]: numpy.array([args], numpy.float32)}})[0].item()
$$""")
        yield lambda: connection.execute(scoring_query()).fetchall()


@contextmanager
def scoring_batched(file: Path, threads: int) -> Iterator[Job]:
    """Gathers a range of pages at a time into an array for each feature and carrier, with no sort and no spill.

    PostgreSQL 15 cannot run array_agg in parallel, so the processes share out a table of ranges
    instead. They take it page by page, so it is padded to one range a page.
    """
    with database(file, threads) as connection:
        connection.execute(f"""
CREATE FUNCTION delays({", ".join(f'"{name}" float8[]' for name in FEATURES)}) RETURNS float8[]
LANGUAGE plpython3u STABLE STRICT PARALLEL SAFE AS $$ {LOAD_MODEL}
    columns = [numpy.fromiter(column, numpy.float32, len(column)) for column in args]
    return SD["run"](None, {{SD["input"]: numpy.stack(columns, axis=1)}})[0].ravel().tolist()
$$;

CREATE FUNCTION score_range(first tid, stop tid) RETURNS TABLE (carrier text, n bigint, total float8)
LANGUAGE sql STABLE STRICT PARALLEL SAFE AS $$
    SELECT carrier, n, (SELECT sum(score) FROM unnest(scores) score)
    FROM (SELECT carrier, count(*) AS n,
                 delays({", ".join(f"array_agg({name}::float8)" for name in FEATURES)}) AS scores
          FROM trips WHERE ctid >= first AND ctid < stop AND distance > 300 GROUP BY carrier) batches
$$;

CREATE TABLE ranges WITH (fillfactor = 10, parallel_workers = {threads - 1}) AS
SELECT format('(%s,0)', page)::tid AS first, format('(%s,0)', page + {PAGES_A_RANGE})::tid AS stop,
       repeat(' ', 800) AS padding
FROM generate_series(0, pg_relation_size('trips') / current_setting('block_size')::integer, {PAGES_A_RANGE}) page;
ANALYZE ranges""")
        yield lambda: connection.execute(BATCHED_QUERY).fetchall()
