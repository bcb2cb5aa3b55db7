"""Runs the chosen suites. Started by bench/run."""

import importlib
import os
import signal
import sys
import time
import traceback

from bench import page
from bench.measure import BenchError, progress
from bench.settings import PAGE, Settings, parse


def confine(threads: int) -> None:
    """Must precede the import of any peer. Child processes inherit all of it."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:threads])
    os.environ.update(POLARS_MAX_THREADS=str(threads), OPENBLAS_NUM_THREADS="1", ORT_DISABLE_TELEMETRY="1")
    # Variables such as PGHOSTADDR and SPARK_REMOTE would send a client to somebody's real server.
    for name in [name for name in os.environ if name.startswith(("PG", "SPARK_", "PYSPARK_"))]:
        del os.environ[name]


def run_suite(name: str, settings: Settings) -> None:
    progress(f"Suite {name}")
    start = time.perf_counter()
    results = importlib.import_module(f"bench.suites.{name}").run(settings)
    print(f"\n{results}\n", flush=True)
    if settings.publish:
        PAGE.write_text(page.replace(PAGE.read_text(), name, results))
    progress(f"Suite {name} took {time.perf_counter() - start:.0f} s")


def main() -> int:
    settings = parse()
    confine(settings.threads)
    # Unwinding is what stops the servers and deletes their folders.
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)

    failed = []
    for name in settings.suites:
        try:
            run_suite(name, settings)
        except KeyboardInterrupt:
            return 130
        except BenchError as error:
            print(f"error: {error}", file=sys.stderr)
            failed.append(name)
        except Exception:
            traceback.print_exc()
            failed.append(name)
    if failed:
        print(f"error: these suites failed and were not written: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
