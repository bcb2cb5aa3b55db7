"""SQL with machine learning inside, compiled to native code. Start with `tenrel.connect()`."""

from tenrel import datalog
from tenrel._connection import Connection, connect
from tenrel._cursor import (
    BINARY,
    DATETIME,
    NUMBER,
    ROWID,
    STRING,
    Binary,
    Cursor,
    Date,
    DateFromTicks,
    Time,
    TimeFromTicks,
    Timestamp,
    TimestampFromTicks,
)
from tenrel._expr import Expr, call, col, count, lit, sql_expr, when
from tenrel._frame import DataFrame, GroupBy
from tenrel._native import __version__
from tenrel._result import Result
from tenrel.errors import (
    DatabaseError,
    DataError,
    Error,
    IntegrityError,
    InterfaceError,
    InternalError,
    NotSupportedError,
    OperationalError,
    ProgrammingError,
    Warning,
)

apilevel = "2.0"
threadsafety = 2
paramstyle = "qmark"

__all__ = [
    "BINARY",
    "DATETIME",
    "NUMBER",
    "ROWID",
    "STRING",
    "Binary",
    "Connection",
    "Cursor",
    "DataError",
    "DataFrame",
    "DatabaseError",
    "Date",
    "DateFromTicks",
    "Error",
    "Expr",
    "GroupBy",
    "IntegrityError",
    "InterfaceError",
    "InternalError",
    "NotSupportedError",
    "OperationalError",
    "ProgrammingError",
    "Result",
    "Time",
    "TimeFromTicks",
    "Timestamp",
    "TimestampFromTicks",
    "Warning",
    "__version__",
    "apilevel",
    "call",
    "col",
    "connect",
    "count",
    "datalog",
    "lit",
    "paramstyle",
    "sql_expr",
    "threadsafety",
    "when",
]
