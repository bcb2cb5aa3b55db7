"""Whole processes that solve a Datalog program and print the size of its result."""

import os
import statistics
import subprocess
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bench.flights import data_folder
from bench.measure import BenchError, progress
from bench.settings import ROOT

PROGRAMS = ROOT / "bench/datalog"
ASCENT = "Ascent 0.8.1"

Command = Sequence[str | Path]


@dataclass(frozen=True)
class Outcome:
    seconds: float
    peak_bytes: int
    size: int


def tenrel(program: Path, threads: int, *flags: str) -> Command:
    return [os.environ["TENREL"], "datalog", program, "-F", ".", "-j", str(threads), *flags]


def ascent() -> Path:
    progress("Building the programs for Ascent")
    target = data_folder() / "ascent"
    build = ["cargo", "build", "--quiet", "--release", "--locked", "--target-dir", str(target)]
    subprocess.run(build, cwd=PROGRAMS / "ascent", check=True)
    return target / "release/ascent-peer"


def once(command: Command, facts: Path, limit: float) -> Outcome | None:
    """None if it takes longer than the limit."""
    with tempfile.NamedTemporaryFile("r") as report:
        # The peak that Python can read of a child includes its own.
        watched: Command = ["time", "-f", "%M", "-o", report.name, "timeout", "--foreground", str(limit), *command]
        start = time.perf_counter()
        ended = subprocess.run(watched, cwd=facts, capture_output=True, text=True, check=False)
        seconds = time.perf_counter() - start
        if ended.returncode == 124:
            return None
        if ended.returncode:
            raise BenchError(f"{command[0]} exited with status {ended.returncode}: {ended.stderr}")
        return Outcome(seconds, 1024 * int(report.read()), int(ended.stdout.split()[-1]))


def compare(commands: Sequence[Command], facts: Path, runs: int, limit: float = 60) -> list[Outcome | None]:
    """The medians of each command. They take turns, so that a slow spell of the machine falls on all alike."""
    samples: list[list[Outcome] | None] = [[] for _ in commands]
    for _ in range(runs):
        for at, (command, known) in enumerate(zip(commands, samples, strict=True)):
            if known is not None:
                outcome = once(command, facts, limit)
                samples[at] = [*known, outcome] if outcome else None
    if len(sizes := {outcome.size for known in samples for outcome in known or []}) > 1:
        raise BenchError(f"answers differ: the result has {sorted(sizes)} tuples")
    return [median(known) if known else None for known in samples]


def median(outcomes: Sequence[Outcome]) -> Outcome:
    peak = statistics.median_high(outcome.peak_bytes for outcome in outcomes)
    return Outcome(statistics.median(outcome.seconds for outcome in outcomes), peak, outcomes[0].size)


def finished(outcomes: Sequence[Outcome | None]) -> list[Outcome]:
    if None in outcomes:
        raise BenchError("a program did not end within its limit")
    return [outcome for outcome in outcomes if outcome]
