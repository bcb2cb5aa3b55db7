"""What each rewrite that places a model buys."""

import numpy as np

from bench import gains
from bench.flights import MODEL, trips
from bench.gains import Case
from bench.settings import Settings
from bench.sql import quoted

AIRCRAFT = 1000
TRAITS = [f"trait{number}" for number in range(48)]
UNITS = 8


def aircraft() -> list[str]:
    """A table of made-up traits with a row for each flight's key, and a narrow network that reads them."""
    columns = ", ".join(f"sin(value * {number}e0)::FLOAT AS {name}" for number, name in enumerate(TRAITS, 1))
    width = len(TRAITS) + 2
    weights = np.random.default_rng(1).normal(0, 0.1, (width, UNITS)).round(4).tolist()
    return [
        f"CREATE TABLE aircraft AS SELECT value AS plane, {columns} FROM range({AIRCRAFT})",
        f"CREATE FUNCTION wear(x FLOAT[{width}]) RETURNS FLOAT LANGUAGE tensor AS $$ sum(relu(x @ {weights})) $$",
    ]


def run(settings: Settings) -> str:
    plane = f"(distance * 31 + day * 24 + hour) % {AIRCRAFT}"
    setup = [
        "SET engine = 'auto'",
        f"CREATE TABLE trips AS SELECT *, {plane} AS plane, row_number() OVER () AS id "
        f"FROM {quoted(trips(settings.rows))}",
        "SET engine = 'compiled'",
        f"CREATE MODEL delay FROM {quoted(MODEL)}",
        *aircraft(),
    ]
    joined = "FROM trips JOIN aircraft USING (plane)"
    queries = {
        ("score_once", "the call in `WHERE` and in an average"): "SELECT avg(delay(*)) FROM trips WHERE delay(*) > -15",
        ("score_after_filters", "a later condition keeps a tenth"): (
            "SELECT avg(temp) FROM trips WHERE delay(*) > -15 AND (day + hour) % 10 = 0"
        ),
        ("score_after_limit", "the 10 latest flights"): "SELECT delay(*) FROM trips ORDER BY id DESC LIMIT 10",
        ("score_after_limit", "the 10 most humid flights"): "SELECT delay(*) FROM trips ORDER BY humid DESC LIMIT 10",
        ("score_distinct", "only the month and the hour vary"): (
            "SELECT avg(delay(month, 15, hour, 0, 1000, 150, 55, 60, 10, 0, 1015, 10)) FROM trips"
        ),
        ("score_before_join", "all features are the aircraft's"): (
            f"SELECT avg(delay({', '.join(TRAITS[:12])})) {joined}"
        ),
        ("split_first_layer", f"{len(TRAITS)} features of the aircraft, 2 of the flight"): (
            f"SELECT avg(wear(temp, humid, {', '.join(TRAITS)})) {joined}"
        ),
    }
    cases = [Case(rewrite, name, setup, query) for (rewrite, name), query in queries.items()]
    return f"{settings.rows:,} rows:\n\n{gains.report(cases, settings.threads)}"
