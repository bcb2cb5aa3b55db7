"""Between Python's values and Arrow's."""

import sys
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import pyarrow as pa

from tenrel.errors import DataError, NotSupportedError, ProgrammingError

NDArray: TypeAlias = np.ndarray[Any, Any]


class Stream(Protocol):
    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


def is_instance(value: object, module: str, *classes: str) -> bool:
    """Without importing a library that the user has not."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, name) for name in classes))


def to_array(values: Any) -> Any:
    """A NumPy array or a PyTorch tensor with several axes becomes nested lists."""
    if is_instance(values, "torch", "Tensor"):
        values = values.detach().cpu().numpy()
    if isinstance(values, np.ndarray) and values.ndim > 1:
        return pa.FixedSizeListArray.from_arrays(to_array(values.reshape(-1, *values.shape[2:])), values.shape[1])
    if hasattr(values, "__arrow_c_stream__") and not is_instance(values, "pandas", "Series"):
        return pa.chunked_array(values)
    return values if isinstance(values, pa.Array) else pa.array(values)


def to_stream(data: Any) -> Stream:
    if is_instance(data, "polars", "LazyFrame"):
        data = data.collect()
    is_series = any(is_instance(data, library, "Series") for library in ("pandas", "polars"))
    if is_series or not (isinstance(data, Mapping) or hasattr(data, "__arrow_c_stream__")):
        kinds = "a table of pandas, Polars or PyArrow, or a dict of columns"
        raise ProgrammingError(f"cannot register a {type(data).__name__}: give {kinds}")
    if is_instance(data, "polars", "DataFrame") and (
        objects := [name for name, kind in data.schema.items() if kind.is_object()]
    ):
        raise NotSupportedError(f"the column `{objects[0]}` holds Python objects: convert or drop it")
    try:
        if is_instance(data, "pandas", "DataFrame"):
            data = pa.Table.from_pandas(data, preserve_index=any(name is not None for name in data.index.names))
        elif isinstance(data, Mapping):
            data = pa.table({str(name): to_array(values) for name, values in data.items()})
        elif is_instance(data, "polars", "DataFrame"):
            # Exporting the whole frame would copy each column that has several chunks.
            data = pa.table({column.name: pa.chunked_array(column) for column in data.get_columns()})
        else:
            data = pa.table(data)
    except (pa.ArrowException, ValueError, TypeError, OverflowError) as error:
        raise DataError(f"cannot convert the table: {error}") from error
    for field in data.schema:
        if getattr(field.type, "extension_name", None) == "pandas.period":
            raise NotSupportedError(f"the column `{field.name}` holds periods: convert it with to_timestamp()")
    stream: Stream = data
    return stream


def to_row(parameters: Sequence[object] | None) -> Stream | None:
    if parameters is None:
        return None
    if isinstance(parameters, str | bytes | Mapping) or not isinstance(parameters, Iterable):
        raise ProgrammingError(f"parameters must be a list or a tuple, not a {type(parameters).__name__}")
    columns = {}
    for number, value in enumerate(parameters, 1):
        if is_instance(value, "numpy", "ndarray") or is_instance(value, "torch", "Tensor"):
            value = value.tolist()  # type: ignore[attr-defined]
        elif "pandas" in sys.modules and (value is sys.modules["pandas"].NA or value is sys.modules["pandas"].NaT):
            value = None
        elif isinstance(value, np.datetime64 | np.timedelta64) and np.datetime_data(value.dtype)[0] != "ns":
            value = value.item()
        elif isinstance(value, uuid.UUID):
            value = str(value)
        is_huge = isinstance(value, int) and not -(2**63) <= value < 2**63
        try:
            columns[str(number)] = pa.array([value], pa.decimal128(38) if is_huge else None)
        except (pa.ArrowException, TypeError, OverflowError) as error:
            raise ProgrammingError(f"cannot convert parameter {number}: {error}") from error
    row: Stream | None = pa.table(columns) if columns else None
    return row


def is_list(data_type: Any) -> bool:
    return bool(
        pa.types.is_list(data_type) or pa.types.is_large_list(data_type) or pa.types.is_fixed_size_list(data_type)
    )


def retyped(table: Any, change: Callable[[Any], Any]) -> Any:
    """Casts every type that `change` changes, inside lists and structs too. Other columns are not copied."""

    def changed(data_type: Any) -> Any:
        if pa.types.is_struct(data_type):
            return pa.struct([field.with_type(changed(field.type)) for field in data_type])
        if pa.types.is_dictionary(data_type):
            return pa.dictionary(data_type.index_type, changed(data_type.value_type))
        if is_list(data_type) and changed(data_type.value_type) != data_type.value_type:
            return pa.list_(changed(data_type.value_type))
        return change(data_type)

    def cast(column: Any) -> Any:
        wanted = changed(column.type)
        # Arrow's direct cast of a decimal is not always the nearest float.
        return (
            column.cast(pa.string()) if pa.types.is_decimal(column.type) and wanted != column.type else column
        ).cast(wanted)

    return pa.table([cast(column) for column in table.columns], names=table.column_names)


def without_views(data_type: Any) -> Any:
    """Most of PyArrow's functions do not take string views."""
    return {pa.string_view(): pa.string(), pa.binary_view(): pa.binary()}.get(data_type, data_type)


def numeric(data_type: Any) -> Any:
    return pa.float64() if pa.types.is_decimal(data_type) else without_views(data_type)


def to_numpy(column: Any) -> NDArray:
    """Lists of one length become axes. NULL is NaN among numbers, and otherwise None."""
    array = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    if not is_list(array.type):
        values: NDArray = array.to_numpy(zero_copy_only=False)
        return values if values.flags.writeable else values.copy()
    present = array.drop_null() if array.null_count else array
    lengths = present.value_lengths().unique().to_pylist() or [0]
    if len(lengths) > 1:
        raise DataError(f"lists of {min(lengths)} and {max(lengths)} items do not make one array")
    items = to_numpy(present.flatten())
    tensors = items.reshape(len(present), lengths[0], *items.shape[1:])
    if not array.null_count:
        return tensors
    is_number = tensors.dtype.kind in "iuf"
    spread = np.full(
        (len(array), *tensors.shape[1:]),
        np.nan if is_number else None,
        np.result_type(tensors, np.float32) if is_number else object,
    )
    spread[array.is_valid().to_numpy(zero_copy_only=False)] = tensors
    return spread
