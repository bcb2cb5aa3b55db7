"""The command line. Uses the standard library alone, so that bench/run can check it before installing anything."""

import argparse
import os
import platform
from dataclasses import dataclass
from pathlib import Path

from bench import page

ROOT = Path(__file__).resolve().parent.parent
PAGE = ROOT / "docs/performance.md"
PEERS = ["polars", "duckdb", "hyper", "spark", "postgres-batched", "postgres-per-row"]


@dataclass(frozen=True)
class Settings:
    suites: list[str]
    peers: list[str]
    rows: int
    prefix_rows: int
    texts: int
    threads: int
    publish: bool


def positive(text: str) -> int:
    if (number := int(text)) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return number


def parse() -> Settings:
    suites = page.sections(PAGE.read_text())
    cpus = len(os.sched_getaffinity(0))
    parser = argparse.ArgumentParser(
        prog="bench/run",
        description="Times Tenrel beside its peers, compares their answers, and writes docs/performance.md.",
        epilog="TENREL names a binary to use instead of building one, BENCH_PYTHON a Python that already has "
        "bench/requirements*.txt and the package, and BENCH_DATA the folder for data "
        "(default: ~/.cache/tenrel/bench-data).",
    )
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(suites)} (default: all)")
    add("--rows", type=positive, default=10_000_000, help="rows of flights (default: %(default)s)")
    add("--prefix-rows", type=positive, default=250_000, help="rows for postgres-per-row (default: %(default)s)")
    add("--texts", type=positive, default=300, help="reviews for the text suites (default: %(default)s)")
    add("--threads", type=positive, default=min(2, cpus), help="for every contender (default: %(default)s)")
    add("--contenders", metavar="A,B", help=f"only these of {', '.join(PEERS)} beside Tenrel; implies --print-only")
    add("--print-only", action="store_true", help="leave docs/ as it is")
    flags = parser.parse_args()

    available = [peer for peer in PEERS if peer != "hyper" or platform.machine() == "x86_64"]
    peers = flags.contenders.split(",") if flags.contenders else available
    for kind, chosen, known in (("suite", flags.suites, suites), ("contender", peers, ["tenrel", *available])):
        if unknown := [name for name in chosen if name not in known]:
            parser.error(f"no {kind} is called '{unknown[0]}': choose from {', '.join(known)}")
    if flags.threads > cpus:
        parser.error(f"--threads {flags.threads} is more than the {cpus} CPUs available")
    publish = not (flags.print_only or flags.contenders)
    prefix_rows = min(flags.prefix_rows, flags.rows)
    return Settings(flags.suites or suites, peers, flags.rows, prefix_rows, flags.texts, flags.threads, publish)


if __name__ == "__main__":
    chosen = parse()
    print(*chosen.peers, *chosen.suites)
