"""Python callables as functions of SQL and of rules."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from tenrel import _arrow
from tenrel._arrow import Stream
from tenrel.errors import DataError, InterfaceError, ProgrammingError

_thread = threading.local()


def check_is_not_called_back() -> None:
    if getattr(_thread, "is_called_back", False):
        raise InterfaceError("a function that a query calls cannot run statements")


def _returned(name: str, values: Any, rows: int, result_type: Any) -> Any:
    if values is None or np.isscalar(values):
        raise ProgrammingError(f"`{name}` must return a value for each row, but returned {values!r}")
    is_column = getattr(values, "shape", ())[1:] == (1,) and not _arrow.is_list(result_type)
    if is_column:
        values = values.to_numpy() if hasattr(values, "to_numpy") else values
        values = values.reshape(-1)
    array = _arrow.to_array(values)
    if len(array) != rows:
        raise ProgrammingError(f"`{name}` returned {len(array)} values for {rows} rows")
    if pa.types.is_floating(array.type) and pa.types.is_integer(result_type):
        try:
            array = array.cast(result_type)
        except pa.ArrowInvalid as error:
            raise DataError(f"`{name}` must return whole numbers: {error}") from error
    return _arrow.retyped(pa.table([array], names=["result"]), _arrow.without_views)


def batched(name: str, function: Callable[..., Any], result_type: Any, takes_arrow: bool) -> Callable[[Stream], Stream]:
    """`function`, from a table of its arguments to one of its results."""

    def on_arrow(table: Any) -> Any:
        arguments = [column.combine_chunks() for column in table.columns]
        return _returned(name, function(*arguments), table.num_rows, result_type)

    def on_numpy(table: Any) -> Any:
        if not any(column.null_count for column in table.columns):
            return _returned(name, function(*map(_arrow.to_numpy, table.columns)), table.num_rows, result_type)
        is_whole = functools.reduce(np.logical_and, (_arrow.to_numpy(column.is_valid()) for column in table.columns))
        if not is_whole.any():
            return pa.table([pa.nulls(table.num_rows, result_type)], names=["result"])
        return on_numpy(table.filter(is_whole)).take(pa.array(np.cumsum(is_whole) - 1, mask=~is_whole))

    def call(arguments: Stream) -> Stream:
        _thread.is_called_back = True
        try:
            table = _arrow.retyped(pa.table(arguments), _arrow.without_views)
            results: Stream = (on_arrow if takes_arrow else on_numpy)(table)
        except Exception as error:
            error.add_note(f"in the function `{name}`, which a query called")
            raise
        finally:
            _thread.is_called_back = False
        return results

    return call
