"""Linear regression over a join, with its sums taken below the join and above it."""

from bench import gains, joined_flights
from bench.joined_flights import LABEL
from bench.settings import Settings
from bench.sql import quoted
from examples.make import FEATURES

DETAILS = 12


def case(name: str, setup: list[str], rows_of_a_plane: int) -> gains.Case:
    table, columns = f"details{rows_of_a_plane}", [f"d{number}" for number in range(DETAILS)]
    values = ", ".join(f"sin(seats * {number + 1} + i) AS {column}" for number, column in enumerate(columns))
    training = (
        f"CREATE OR REPLACE MODEL m OPTIONS (model_type = 'linear_reg', label = '{LABEL}') AS "
        f"SELECT {', '.join([*FEATURES[3:6], *columns, LABEL])} FROM trips JOIN {table} USING (tailnum)"
    )
    details = f"CREATE TABLE {table} AS SELECT tailnum, {values} FROM planes, range({rows_of_a_plane}) r(i)"
    return gains.Case(
        "sum_before_join", name, [*setup, details, training], f"{training}; SELECT * FROM model_weights(m)"
    )


def run(settings: Settings) -> str:
    rows = max(100, settings.rows // 5)
    setup = [
        f"CREATE TABLE {name} AS SELECT * FROM {quoted(file)}" for name, file in joined_flights.tables(rows).items()
    ]
    cases = [case("one row for each aircraft", setup, 1), case("50 rows for each aircraft", setup, 50)]
    return f"{rows:,} flights:\n\n{gains.report(cases, settings.threads)}"
