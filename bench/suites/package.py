"""The scoring query from Python, on a Polars frame where it lies, beside the shell on a table of its own."""

import os
from functools import partial

import polars as pl
import tenrel as package

from bench import machine, page
from bench.contenders import tenrel
from bench.flights import MODEL, SCORE_TOLERANCE, scoring_query, trips
from bench.measure import comparison, measure, peak_bytes, restart_peak
from bench.settings import Settings


def run(settings: Settings) -> str:
    file = trips(settings.rows)
    with tenrel.shell(settings.threads, {"trips": file}, {"delay": MODEL}) as shell:
        stored = measure("The shell, on a table", partial(shell.sql, scoring_query()), SCORE_TOLERANCE)

    frame = pl.read_parquet(file)
    with package.connect(threads=settings.threads, engine="compiled") as db:
        db.create_model("delay", MODEL)
        before = restart_peak(os.getpid())
        db.register("trips", frame)
        added = peak_bytes(os.getpid()) - before
        registered = measure(
            "Python, on a Polars frame", lambda: db.sql(scoring_query()).fetchall(), SCORE_TOLERANCE, stored.answer
        )
    size = frame.estimated_size()
    memory = (
        f"Registering the frame of {size / 1e6:,.0f} MB added {page.figure(added / 1e6)} MB "
        f"to the peak resident memory, which is {added / size:.2%} of it."
    )
    conditions = machine.conditions(settings.threads, [f"Polars {pl.__version__}"])
    return f"{settings.rows:,} rows:\n\n{comparison([stored, registered], stored, 'Query')}\n\n{memory}\n\n{conditions}"
