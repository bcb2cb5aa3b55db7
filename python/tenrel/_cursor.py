"""Cursors and types, as DB-API 2.0 asks for them."""

import datetime
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self

import pyarrow as pa

from tenrel._result import Row
from tenrel.errors import InterfaceError

if TYPE_CHECKING:
    from tenrel._connection import Connection

Date = datetime.date
Time = datetime.time
Timestamp = datetime.datetime
Binary = bytes
DateFromTicks = datetime.date.fromtimestamp
TimestampFromTicks = datetime.datetime.fromtimestamp


def TimeFromTicks(ticks: float) -> datetime.time:
    return TimestampFromTicks(ticks).time()


class _Types:
    """Equal to each of some Arrow types, which are the type codes of a description."""

    def __init__(self, *tests: Callable[[Any], bool]) -> None:
        self._tests = tests

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, pa.DataType) and any(test(other) for test in self._tests))

    def __hash__(self) -> int:
        return hash(self._tests)


STRING = _Types(pa.types.is_string, pa.types.is_large_string, pa.types.is_string_view)
BINARY = _Types(pa.types.is_binary, pa.types.is_large_binary, pa.types.is_binary_view)
NUMBER = _Types(pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
DATETIME = _Types(pa.types.is_temporal)
ROWID = _Types()


class Cursor:
    """It shares its connection's transaction. Outside one, each statement commits."""

    def __init__(self, connection: "Connection") -> None:
        self.connection = connection
        self.arraysize = 1
        self.description: list[tuple[str, Any, None, None, None, None, None]] | None = None
        self.rowcount = -1
        self._rows: Iterator[Row] | None = None
        self._is_closed = False

    def _check_is_open(self) -> None:
        if self._is_closed:
            raise InterfaceError("the cursor is closed")

    def execute(self, sql: str, parameters: Sequence[object] | None = None) -> Self:
        self._check_is_open()
        self.description, self.rowcount, self._rows = None, -1, None
        result = self.connection.sql(sql, parameters)
        if result.status is None:
            self.description = [
                (field.name, field.type, None, None, None, None, None) for field in result._table().schema
            ]
            self.rowcount, self._rows = len(result), iter(result)
        elif changed := re.search(r"(\d+) rows? (inserted|updated|deleted|written)$", result.status):
            self.rowcount = int(changed[1])
        return self

    def executemany(self, sql: str, rows: Iterable[Sequence[object]]) -> Self:
        """Outside a transaction, all of the rows take effect, or none. Inside one, it is an `execute` for each."""
        self._check_is_open()
        rows = list(rows)
        with self.connection._within_transaction():
            counts = [self.execute(sql, parameters).rowcount for parameters in rows]
        self.description, self.rowcount, self._rows = None, -1 if -1 in counts else sum(counts), None
        return self

    def __iter__(self) -> Iterator[Row]:
        self._check_is_open()
        if self._rows is None:
            raise InterfaceError("the last statement returned no rows to fetch")
        return self._rows

    def __next__(self) -> Row:
        return next(iter(self))

    def fetchone(self) -> Row | None:
        return next(self, None)

    def fetchmany(self, size: int | None = None) -> list[Row]:
        return list(itertools.islice(self, self.arraysize if size is None else size))

    def fetchall(self) -> list[Row]:
        return list(self)

    def setinputsizes(self, sizes: object) -> None:
        """Sizes make no difference."""

    def setoutputsize(self, size: int, column: int | None = None) -> None:
        """Sizes make no difference."""

    def close(self) -> None:
        self._rows, self._is_closed = None, True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
