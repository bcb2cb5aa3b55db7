"""How long 5,000 deep trees take from their file to their first answer."""

import statistics
import time
from collections.abc import Callable
from pathlib import Path

import pyarrow.parquet as pq
import xgboost

from bench import machine, page
from bench.contenders import boosters, tenrel
from bench.contenders.predictor import Predictor
from bench.flights import SCORE_TOLERANCE, made_once, trips
from bench.measure import check
from bench.settings import Settings
from bench.sql import quoted
from examples.make import FEATURES

TREES, DEPTH, TRAINING_ROWS = 5_000, 10, 10_000
SCORED_ROWS = 1_000
PROCESSES = 3


def first_answer(model: Path, threads: int, expected: float) -> tuple[float, float]:
    """The seconds of `CREATE MODEL`, and of that and the first query."""
    with tenrel.shell(threads, {"trips": trips(SCORED_ROWS)}, {}) as shell:
        start = time.perf_counter()
        shell.sql(f"CREATE MODEL m FROM {quoted(model)}")
        created = time.perf_counter() - start
        answer = shell.sql("SELECT avg(m(*)) FROM trips")
        answered = time.perf_counter() - start
    check("Tenrel", answer, [[expected]], SCORE_TOLERANCE)
    return created, answered


def row(name: str, model: Path, load: Callable[[Path], Predictor], threads: int) -> list[str]:
    features = pq.read_table(trips(SCORED_ROWS), columns=FEATURES).to_pandas().to_numpy()
    start = time.perf_counter()
    expected = float(load(model).predict(features).mean())
    library = time.perf_counter() - start
    runs = [first_answer(model, threads, expected) for _ in range(PROCESSES)]
    seconds = [*map(statistics.median, zip(*runs, strict=True)), library]
    return [name, f"{model.stat().st_size / 1e6:,.0f} MB", *map(page.duration, seconds)]


def run(settings: Settings) -> str:
    text = boosters.trained_xgboost(
        "large.json", TREES, TRAINING_ROWS, max_depth=DEPTH, eta=0.002, min_child_weight=0, reg_lambda=0.01
    )
    binary = made_once("large.ubj", lambda path: xgboost.Booster(model_file=text).save_model(path))
    lightgbm = boosters.trained_lightgbm(
        "large.txt", TREES, TRAINING_ROWS, max_depth=DEPTH, num_leaves=2**DEPTH, min_data_in_leaf=1, learning_rate=0.01
    )
    rows = [
        row("XGBoost, JSON", text, boosters.xgboost_predictor, settings.threads),
        row("XGBoost, UBJSON", binary, boosters.xgboost_predictor, settings.threads),
        row("LightGBM", lightgbm, boosters.lightgbm_predictor, settings.threads),
    ]
    header = ["Format", "File", "`CREATE MODEL`", "To the first answer", "The library, likewise"]
    conditions = machine.conditions(settings.threads, boosters.VERSIONS)
    return f"Medians of {PROCESSES} processes; the library's is one run:\n\n{page.table(header, rows)}\n\n{conditions}"
