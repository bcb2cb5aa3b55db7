"""What a measurement was made on."""

import datetime
import os
import platform
import re
from collections.abc import Iterable
from pathlib import Path

from bench.contenders import tenrel

VECTOR_FLAGS = {"avx512f": "AVX-512", "avx2": "AVX2", "asimd": "NEON"}


def hardware() -> str:
    info = Path("/proc/cpuinfo").read_text()
    model = re.search(r"^model name\s*: (.*)", info, re.MULTILINE)
    flags = set(info.split())
    traits = [name for flag, name in VECTOR_FLAGS.items() if flag in flags][:1]
    traits += [f"{os.cpu_count()} {'virtual ' if 'hypervisor' in flags else ''}CPUs"]
    traits += [f"{os.sysconf('SC_PHYS_PAGES') * os.sysconf('SC_PAGE_SIZE') / 2**30:.0f} GiB"]
    return f"{model[1] if model else platform.machine()} ({', '.join(traits)})"


def conditions(threads: int, versions: Iterable[str] = ()) -> str:
    """The sentence under each suite's results, since suites can be measured apart."""
    system = platform.freedesktop_os_release()["PRETTY_NAME"]
    software = ", ".join(dict.fromkeys([tenrel.version(), *versions]))
    plural = "s" * (threads != 1)
    return f"Measured on {datetime.date.today()} with {threads} thread{plural} on {hardware()}, {system}. {software}."
