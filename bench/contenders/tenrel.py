"""Tenrel's shell, driven through a pipe, so that statements are timed from outside."""

import json
import os
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from bench.measure import BenchError, Rows, peak_bytes, restart_peak
from bench.sql import quoted


def version() -> str:
    printed = subprocess.run([os.environ["TENREL"], "--version"], capture_output=True, text=True, check=True).stdout
    return f"Tenrel {printed.split()[1]}"


class Shell:
    def __init__(self, process: subprocess.Popen[str], messages: IO[str]) -> None:
        self.process = process
        self.messages = messages

    def sql(self, statement: str) -> Rows:
        assert self.process.stdin and self.process.stdout
        # The shell marks no end to its reply, so a second query does.
        with suppress(BrokenPipeError):
            os.write(self.process.stdin.fileno(), f"{statement};\nSELECT 1 AS end_of_reply;\n".encode())
        rows: list[list[object]] = []
        for line in self.process.stdout:
            row = json.loads(line)
            if "end_of_reply" in row:
                return rows
            rows.append(list(row.values()))
        status = self.process.wait()
        self.messages.seek(0)
        raise BenchError(f"Tenrel exited with status {status} at: {statement}\n{self.messages.read()}")

    def peak_bytes(self) -> int:
        return peak_bytes(self.process.pid)

    def restart_peak(self) -> int:
        return restart_peak(self.process.pid)


@contextmanager
def shell(
    threads: int, tables: Mapping[str, Path], models: Mapping[str, Path], folder: Path | None = None
) -> Iterator[Shell]:
    """A fresh process with the tables and models loaded."""
    command = [os.environ["TENREL"], "--format", "jsonl", "--engine", "compiled", "--threads", str(threads)]
    command += ["--db", str(folder)] if folder else []
    with (
        tempfile.TemporaryFile("w+") as messages,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=messages, text=True) as process,
    ):
        try:
            session = Shell(process, messages)
            for name, file in tables.items():
                session.sql(f"CREATE TABLE {name} AS SELECT * FROM {quoted(file)}")
            for name, file in models.items():
                session.sql(f"CREATE MODEL {name} FROM {quoted(file)}")
            yield session
        finally:
            process.kill()
