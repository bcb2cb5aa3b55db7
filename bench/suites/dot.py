"""A tensor function, beside the same arithmetic written out in the SQL of two fast engines."""

from functools import partial

from bench import machine
from bench.contenders import duckdb, hyper, tenrel
from bench.flights import trips
from bench.measure import comparison, measure
from bench.settings import Settings

FUNCTION = """CREATE FUNCTION strain(x DOUBLE[3]) RETURNS DOUBLE LANGUAGE tensor AS $$
    let w = [1.0, 2.0, -0.25];
    dot(x, w) / 100.0
$$"""
QUERY = "SELECT sum({}) AS total FROM trips WHERE distance > 300"
CALLED = QUERY.format("strain([dep_delay, air_time, humid])")
WRITTEN_OUT = QUERY.format("(dep_delay * 1.0 + air_time * 2.0 + humid * -0.25) / 100.0")
TOLERANCE = 1e-9
PEERS = {"duckdb": ("DuckDB", duckdb), "hyper": ("Hyper", hyper)}


def run(settings: Settings) -> str:
    tables = {"trips": trips(settings.rows)}
    with tenrel.shell(settings.threads, tables, {}) as shell:
        shell.sql(FUNCTION)
        ours = measure("Tenrel", partial(shell.sql, CALLED), TOLERANCE)
    timings, versions = [ours], []
    for name, peer in (PEERS[key] for key in settings.peers if key in PEERS):
        with peer.engine(tables, settings.threads) as sql:
            timings.append(measure(name, partial(sql, WRITTEN_OUT), TOLERANCE, ours.answer))
        versions.append(peer.version())
    conditions = machine.conditions(settings.threads, versions)
    return f"{settings.rows:,} rows:\n\n{comparison(timings, ours)}\n\n{conditions}"
