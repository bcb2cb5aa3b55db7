"""What vectorising and fusing each buy, found by turning them off."""

from functools import partial

from bench import machine
from bench.contenders import polars, tenrel
from bench.flights import MODEL, SCORE_TOLERANCE, scoring_query, trips
from bench.measure import comparison, measure
from bench.settings import Settings

DISABLED = {"Vectorised and fused": "", "Vectorised": "fuse", "Per row": "vectorize,fuse"}


def run(settings: Settings) -> str:
    file = trips(settings.rows)
    expected = polars.scoring_answer(file, settings.threads)
    timings = []
    for name, disabled in DISABLED.items():
        with tenrel.shell(settings.threads, {"trips": file}, {"delay": MODEL}) as shell:
            if disabled:
                shell.sql(f"SET disabled_optimizations = '{disabled}'")
            timings.append(measure(name, partial(shell.sql, scoring_query()), SCORE_TOLERANCE, expected))
    table = comparison(timings, timings[0], subject="Generated code")
    return f"{settings.rows:,} rows:\n\n{table}\n\n{machine.conditions(settings.threads)}"
