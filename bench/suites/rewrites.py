"""What each rewrite of a model's own work gains."""

from pathlib import Path

from bench import gains, pipelines
from bench.flights import made_once, resampled, write
from bench.gains import Case
from bench.settings import Settings
from bench.sql import quoted
from examples.make import FEATURES

NUMBERS = ", ".join(FEATURES)
JOURNEY = ", ".join(FEATURES[:6])
COLUMNS = ", ".join(pipelines.TEXTS + FEATURES)


def routes(rows: int) -> Path:
    """Flights with their airports, made once."""
    return made_once(f"routes-{rows}.parquet", lambda path: write(path, resampled(rows, pipelines.TEXTS)))


def cases(file: str) -> list[Case]:
    def setup(train: pipelines.Trainer, suffix: str) -> list[str]:
        model = quoted(pipelines.trained(train, suffix))
        return [f"CREATE TABLE routes AS SELECT * FROM {file}", f"CREATE MODEL {train.__name__} FROM {model}"]

    return [
        Case(
            "prune_trees",
            "200 trees, on short flights that left early in clear weather",
            setup(pipelines.boosted, "json"),
            f"SELECT avg(boosted({NUMBERS})) FROM routes "
            "WHERE dep_delay < 0 AND distance < 1000 AND visib = 10 AND precip = 0",
        ),
        Case(
            "fold_constants",
            "a 12-64-1 network, with the weather given as six numbers",
            setup(pipelines.one_layer, "onnx"),
            f"SELECT avg(one_layer({JOURNEY}, 70, 50, 10, 0, 1015, 10)) FROM routes",
        ),
        Case(
            "drop_features",
            "20 small trees that ignore most features, on a Parquet file",
            setup(pipelines.sparse, "json"),
            f"SELECT avg(sparse({NUMBERS})) FROM {file}",
        ),
        Case(
            "drop_outputs",
            "one of four targets of 200 trees",
            setup(pipelines.four_targets, "json"),
            f"SELECT avg(four_targets({NUMBERS})[2]) FROM routes",
        ),
        Case(
            "fold_scalers",
            "a scaler and a logistic regression",
            setup(pipelines.logistic, "onnx"),
            f"SELECT avg(logistic({NUMBERS}).output_probability[2]) FROM routes",
        ),
        Case(
            "fold_one_hot",
            "three encoded strings and a logistic regression",
            setup(pipelines.encoded_logistic, "onnx"),
            f"SELECT avg(encoded_logistic({COLUMNS}).output_probability[2]) FROM routes",
        ),
        Case(
            "fold_one_hot",
            "three encoded strings and 50 trees",
            setup(pipelines.encoded_trees, "onnx"),
            f"SELECT avg(encoded_trees({COLUMNS})) FROM routes",
        ),
        Case(
            "compare_margin",
            "the flights that a logistic regression calls late",
            setup(pipelines.logistic, "onnx"),
            f"SELECT count(*) FROM routes WHERE logistic({NUMBERS}).output_probability[2] > 0.8",
        ),
    ]


def run(settings: Settings) -> str:
    rows = max(1, settings.rows // 5)
    return f"{rows:,} rows:\n\n{gains.report(cases(quoted(routes(rows))), settings.threads)}"
