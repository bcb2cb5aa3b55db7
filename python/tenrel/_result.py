"""The rows of a statement, and the forms that they can take."""

import html
import importlib
import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from tenrel import _arrow

Row = tuple[Any, ...]

SHOWN_ROWS = 20
_SHOWN_CHARACTERS = 60


def rows_of(table: Any) -> list[Row]:
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


def _cell(value: object) -> str:
    text = (
        "NULL"
        if value is None
        else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value)[: _SHOWN_CHARACTERS + 1])
    )
    return text if len(text) <= _SHOWN_CHARACTERS else text[: _SHOWN_CHARACTERS - 1] + "…"


class Tabular(ABC):
    """What results and frames have in common. A frame runs its query for each of these."""

    @abstractmethod
    def _table(self) -> Any:
        """All rows, as the engine gives them."""

    @abstractmethod
    def _preview(self) -> tuple[Any, str]:
        """The rows to show, and a line about the rest."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._table().__arrow_c_stream__(requested_schema)

    def to_arrow(self) -> Any:
        """A `pyarrow.Table`."""
        return _arrow.retyped(self._table(), _arrow.without_views)

    def to_polars(self) -> Any:
        """A `polars.DataFrame`. A name that repeats gets a number, as in `id_1`."""
        table, names = self._table(), dict[str, None]()
        for name in table.column_names:
            numbered = (f"{name}_{number}" for number in itertools.count(1))
            names[next(each for each in itertools.chain([name], numbered) if each not in names)] = None
        return importlib.import_module("polars").from_arrow(table.rename_columns(list(names)), rechunk=False)

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame`. Decimals become floats, and each list a NumPy array."""
        return _arrow.retyped(self._table(), _arrow.numeric).to_pandas(date_as_object=False)

    def to_numpy(self) -> _arrow.NDArray:
        """One column gives an array of its values: `(rows,)`, or `(rows, *shape)` for tensors. Several are flattened
        and put side by side, as `(rows, width)`."""
        columns = [_arrow.to_numpy(column) for column in _arrow.retyped(self._table(), _arrow.numeric).columns]
        if len(columns) == 1:
            return columns[0]
        flat = [column.reshape(len(column), int(np.prod(column.shape[1:]))) for column in columns]
        are_numbers = all(column.dtype.kind in "biuf" for column in flat)
        return np.concatenate(flat, axis=1, dtype=None if are_numbers else object) if flat else np.empty((0, 0))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> _arrow.NDArray:
        return np.asarray(self.to_numpy(), dtype)

    def fetchall(self) -> list[Row]:
        """All rows, as tuples."""
        return rows_of(self._table())

    def _cells(self) -> tuple[list[str], list[list[str]], str]:
        table, note = self._preview()
        return (
            [_cell(name) for name in table.column_names],
            [[_cell(value) for value in row] for row in rows_of(table)],
            note,
        )

    def __repr__(self) -> str:
        names, rows, note = self._cells()
        widths = [max(map(len, column)) for column in zip(names, *rows, strict=True)]
        lines = [names, ["-" * width for width in widths], *rows] if names else []
        return "\n".join([*("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines), note])

    def _repr_html_(self) -> str:
        def line(tag: str, cells: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        names, rows, note = self._cells()
        body = "".join(line("td", row) for row in rows)
        table = f"<table><thead>{line('th', names)}</thead><tbody>{body}</tbody></table>"
        return f"{table if names else ''}<p>{html.escape(note)}</p>"


class Result(Tabular):
    """All rows of a statement, in memory. For one that returns none, `status` says what it did."""

    def __init__(self, rows: object, status: str | None) -> None:
        self._rows = pa.table(rows)
        self.status = status

    def _table(self) -> Any:
        return self._rows

    def _preview(self) -> tuple[Any, str]:
        shown = f", of which {SHOWN_ROWS} are shown" if len(self) > SHOWN_ROWS else ""
        return self._rows.slice(0, SHOWN_ROWS), self.status or f"{len(self):,} row{'s' * (len(self) != 1)}{shown}"

    @property
    def columns(self) -> list[str]:
        return list(self._rows.column_names)

    def fetchone(self) -> Row | None:
        """The first row. To step through the rows, iterate, or use a cursor."""
        return next(iter(rows_of(self._rows.slice(0, 1))), None)

    def __len__(self) -> int:
        return int(self._rows.num_rows)

    def __iter__(self) -> Iterator[Row]:
        for batch in self._rows.to_batches(max_chunksize=4096):
            yield from rows_of(batch)
