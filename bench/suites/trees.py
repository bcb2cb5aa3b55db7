"""The scoring query with boosted trees, beside their own libraries and lleaves."""

from collections.abc import Mapping
from pathlib import Path

from bench import machine
from bench.contenders import boosters, duckdb, polars, tenrel
from bench.contenders.predictor import Predictor
from bench.flights import SCORE_TOLERANCE, scoring_query, trips
from bench.measure import comparison, measure
from bench.settings import Settings

TREES = 200
ENGINES = {"polars": ("Polars", polars), "duckdb": ("DuckDB", duckdb)}


def race(settings: Settings, file: Path, model: Path, libraries: Mapping[str, Predictor]) -> str:
    with tenrel.shell(settings.threads, {"trips": file}, {"delay": model}) as shell:
        timings = [measure("Tenrel", lambda: shell.sql(scoring_query()), SCORE_TOLERANCE)]
    for name, engine in (ENGINES[peer] for peer in settings.peers if peer in ENGINES):
        for library, predictor in libraries.items():
            with engine.scoring(file, settings.threads, predictor) as job:
                timings.append(measure(f"{name} with {library}", job, SCORE_TOLERANCE, timings[0].answer))
    return comparison(timings, timings[0])


def run(settings: Settings) -> str:
    rows = max(1, settings.rows // 5)
    file = trips(rows)
    xgboost = boosters.trained_xgboost("xgboost.json", TREES, max_depth=6, eta=0.1, subsample=0.8)
    lightgbm = boosters.trained_lightgbm("lightgbm.txt", TREES, num_leaves=63, feature_fraction=0.9)
    libraries = {"LightGBM": boosters.lightgbm_predictor(lightgbm), "lleaves": boosters.lleaves_predictor(lightgbm)}
    versions = [*boosters.VERSIONS, boosters.LLEAVES_VERSION, polars.version(), duckdb.version()]
    parts = [
        f"XGBoost's trees, on {rows:,} rows:",
        race(settings, file, xgboost, {"XGBoost": boosters.xgboost_predictor(xgboost)}),
        f"LightGBM's trees, on {rows:,} rows:",
        race(settings, file, lightgbm, libraries),
        machine.conditions(settings.threads, versions),
    ]
    return "\n\n".join(parts)
