"""Spark in local mode, with ONNX Runtime in a pandas UDF."""

import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyspark
from pyspark.sql import SparkSession
from pyspark.sql.functions import pandas_udf

from bench.contenders.onnx_runtime import predictor
from bench.contenders.predictor import BATCH_ROWS
from bench.flights import MODEL, scoring_query
from bench.measure import Job


def version() -> str:
    return f"Spark {pyspark.__version__}"


@contextmanager
def session(threads: int, heap_bytes: int) -> Iterator[SparkSession]:
    quiet = "ignore:PySpark does not yet fully support pandas"
    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable, PYTHONWARNINGS=quiet)
    warnings.filterwarnings("ignore", quiet.removeprefix("ignore:"))
    with tempfile.TemporaryDirectory(prefix="tenrel-spark-") as folder:
        options: dict[str, str | int | float | bool] = {
            "spark.master": f"local[{threads}]",
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.driver.memory": f"{heap_bytes >> 20}m",
            "spark.driver.extraJavaOptions": "-XX:+UseParallelGC",
            "spark.ui.enabled": False,
            "spark.ui.showConsoleProgress": False,
            "spark.log.level": "ERROR",
            "spark.local.dir": folder,
            "spark.sql.warehouse.dir": folder,
            # One partition a thread, before the shuffle and after it.
            "spark.sql.files.maxPartitionBytes": "1t",
            "spark.sql.files.minPartitionNum": threads,
            "spark.sql.shuffle.partitions": threads,
            "spark.sql.inMemoryColumnarStorage.compressed": False,
            "spark.sql.execution.arrow.maxRecordsPerBatch": BATCH_ROWS,
        }
        spark = SparkSession.builder.config(map=options).getOrCreate()
        gateway = pyspark.SparkContext._gateway
        assert gateway
        try:
            yield spark
        finally:
            try:
                spark.stop()
                gateway.shutdown()
            finally:
                # The JVM outlives the session, holding its heap, until its input closes.
                gateway.proc.communicate()


def delay(batches: Iterator[tuple[pd.Series, ...]]) -> Iterator[pd.Series]:
    predict = predictor(MODEL)
    for columns in batches:
        yield pd.Series(predict(np.stack([column.to_numpy() for column in columns], axis=1, dtype=np.float32)))


@contextmanager
def scoring(file: Path, threads: int) -> Iterator[Job]:
    """The same SQL as Tenrel's, over a cached table."""
    with session(threads, heap_bytes=2**31 + 6 * file.stat().st_size) as spark:
        spark.udf.register("delay", pandas_udf("float")(delay))
        spark.read.parquet(str(file)).createTempView("trips")
        spark.sql("CACHE TABLE trips OPTIONS ('storageLevel' 'MEMORY_ONLY')")
        yield lambda: spark.sql(scoring_query()).collect()
