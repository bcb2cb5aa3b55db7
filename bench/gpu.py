"""What pinned memory and batching each buy on a GPU. `scripts/test-gpu` runs this, and it prints its tables."""

import argparse
import os
import sys
from functools import partial

from bench import machine
from bench.contenders import tenrel
from bench.measure import BenchError, Rows, comparison, measure
from bench.settings import ROOT

TRIPS = 20_000
TOLERANCE = 1e-3
# Rounding differs between devices, and descent carries that along.
TRAINING_TOLERANCE = 5e-2
VARIANTS = {
    "Pinned, batched": ("cuda", ""),
    "Pageable, batched": ("cuda", "gpu_pinning"),
    "Pinned, blocking": ("cuda", "gpu_batching"),
    "Pageable, blocking": ("cuda", "gpu_pinning,gpu_batching"),
    "CPU": ("cpu", ""),
}
FEATURES = "month, day, hour, dep_delay, distance, air_time, temp, humid, wind_speed, precip, pressure, visib"


def train(shell: tenrel.Shell, name: str, width: int, table: str) -> Rows:
    options = (
        f"model_type = 'mlp', hidden_units = [{width}, {width}], batch_size = 4096, epochs = 1, label = 'arr_delay'"
    )
    query = f"SELECT {FEATURES}, arr_delay FROM {table}"
    shell.sql(f"CREATE OR REPLACE MODEL {name} OPTIONS ({options}) AS {query}")
    return shell.sql(f"SELECT loss FROM training_history({name})")


def ablate(shell: tenrel.Shell, title: str, job: partial[Rows], tolerance: float) -> str:
    timings = []
    expected = None
    for name, (device, disabled) in reversed(VARIANTS.items()):
        # Flights are repeated, and the CPU would score each only once.
        shell.sql(f"SET device = '{device}'; SET disabled_optimizations = 'score_distinct,{disabled}'")
        timings.append(measure(f"{title}: {name}", job, tolerance, expected))
        expected = timings[0].answer
    shell.messages.seek(0)
    if warnings := [line for line in shell.messages if line.startswith("warning: ")]:
        raise BenchError(f"the GPU did not do all of the work:\n{''.join(warnings)}")
    return f"## {title}\n\n{comparison(timings, timings[-1], 'Variant')}\n"


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/test-gpu", description=__doc__)
    parser.add_argument("--rows", type=int, default=4_000_000, help="flights to score and to train on")
    parser.add_argument("--width", type=int, default=512, help="of the network's two hidden layers")
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    rows, width, examples = arguments.rows, arguments.width, ROOT / "examples"
    with tenrel.shell(
        arguments.threads, {"trips": examples / "trips.parquet"}, {"trees": examples / "late.json"}
    ) as shell:
        shell.sql(f"CREATE TABLE flights AS SELECT trips.* FROM trips, range({rows // TRIPS + 1}) LIMIT {rows}")
        shell.sql("SET device = 'cpu'")
        train(shell, "network", width, "trips")
        for model in ["network", "trees"]:
            query = f"SELECT origin, avg({model}(*)) FROM flights GROUP BY origin ORDER BY origin"
            print(ablate(shell, f"Scoring {rows:,} rows with the {model}", partial(shell.sql, query), TOLERANCE))
        print(
            ablate(
                shell, f"Training on {rows:,} rows", partial(train, shell, "m", width, "flights"), TRAINING_TOLERANCE
            )
        )
    print(machine.conditions(arguments.threads))


if __name__ == "__main__":
    try:
        main()
    except BenchError as error:
        sys.exit(f"error: {error}")
