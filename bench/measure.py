"""Timing a job, and comparing answers."""

import math
import re
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from bench import page

Rows = Sequence[Sequence[object]]
Job = Callable[[], Rows]
RunSql = Callable[[str], Rows]

# Warm runs end once they reach both the count and the total seconds of one of these pairs.
ENOUGH = [(15, 0), (3, 3), (2, 15)]


class BenchError(Exception):
    """A failure whose message says all there is to say."""


def progress(message: str) -> None:
    print(f"==> {message}", file=sys.stderr, flush=True)


def peak_bytes(process: int) -> int:
    """The peak resident set so far. getrusage would include what the parent held when it forked."""
    [kibibytes] = re.findall(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{process}/status").read_text())
    return int(kibibytes) * 1024


def restart_peak(process: int) -> int:
    """Lowers the peak to the present resident set, and returns that."""
    Path(f"/proc/{process}/clear_refs").write_text("5")
    return peak_bytes(process)


def same(got: object, want: object, tolerance: float) -> bool:
    """Counts and text must be equal; other numbers may differ by the tolerance, relative or absolute."""
    if isinstance(got, int) and isinstance(want, int):
        return got == want
    if isinstance(got, int | float | Decimal) and isinstance(want, int | float | Decimal):
        return math.isclose(got, want, rel_tol=tolerance, abs_tol=tolerance)
    # Dates reach us as text from one system, and as objects from another.
    return got == want or (got is not None and want is not None and str(got) == str(want))


def check(name: str, got: Rows, want: Rows, tolerance: float) -> None:
    if len(got) != len(want):
        raise BenchError(f"answers differ: {name} gave {len(got)} rows, expected {len(want)}")
    for left, right in zip(got, want, strict=True):
        if len(left) != len(right) or not all(same(a, b, tolerance) for a, b in zip(left, right, strict=True)):
            raise BenchError(f"answers differ: {name} gave {list(left)}, expected {list(right)}")


@dataclass(frozen=True)
class Timing:
    name: str
    first: float
    warm: list[float]
    answer: Rows

    @property
    def median(self) -> float:
        return statistics.median(self.warm)


def measure(
    name: str, job: Job, tolerance: float, expected: Rows | None = None, enough: Sequence[tuple[int, int]] = ENOUGH
) -> Timing:
    """A first run, then warm runs. Every answer must be the expected one or, without that, the first."""
    seconds: list[float] = []
    while not any(len(seconds[1:]) >= count and sum(seconds[1:]) >= total for count, total in enough):
        start = time.perf_counter()
        answer = job()
        seconds.append(time.perf_counter() - start)
        expected = answer if expected is None else expected
        check(name, answer, expected, tolerance)
    timing = Timing(name, seconds[0], seconds[1:], answer)
    progress(f"{name}: first {page.duration(timing.first)}, warm {page.duration(timing.median)}")
    return timing


def comparison(timings: Sequence[Timing], baseline: Timing, subject: str = "System") -> str:
    """A table of the timings, fastest first."""
    rows = [
        [
            timing.name,
            page.duration(timing.first),
            page.duration(timing.median),
            f"{page.duration(min(timing.warm))} to {page.duration(max(timing.warm))} ({len(timing.warm)})",
            f"{page.figure(timing.median / baseline.median)}x",
        ]
        for timing in sorted(timings, key=lambda timing: timing.median)
    ]
    return page.table([subject, "First run", "Warm, median", "Warm, range (runs)", "Relative warm time"], rows)
