"""Quoting for the SQL that the benchmark writes."""

from pathlib import Path


def quoted(path: Path) -> str:
    return "'" + str(path).replace("'", "''") + "'"
