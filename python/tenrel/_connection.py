"""A connection to a database."""

import contextlib
import os
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

import pyarrow as pa

from tenrel import _arrow, _functions, _native, errors
from tenrel._cursor import Cursor
from tenrel._expr import Sql, quoted, type_named
from tenrel._fitted import save_fitted
from tenrel._frame import DataFrame
from tenrel._gate import Gate
from tenrel._result import Result

_T = TypeVar("_T")


def connect(folder: str | os.PathLike[str] | None = None, **settings: object) -> "Connection":
    """Opens the database in `folder`, which is made if there is none, or a new one in memory.

    `settings` are those of `SET`, such as `threads=4` or `memory_limit="2GB"`.
    """
    return Connection(folder, **settings)


class Connection:
    """Threads may share it, and then share its transaction."""

    def __init__(self, folder: str | os.PathLike[str] | None = None, **settings: object) -> None:
        self._session = _native.Session(Path(folder).expanduser() if folder and folder != ":memory:" else None)
        self._gate = Gate(self._session)
        try:
            for name, value in settings.items():
                self._session.set(name, str(value))
        except BaseException:
            self.close()
            raise

    def _run(self, work: Callable[[_native.Session], _T]) -> _T:
        _functions.check_is_not_called_back()
        with self._gate.shared():
            return work(self._session)

    def _start(self, sql: str, parameters: Sequence[object] | None) -> _native.Rows:
        return self._run(lambda session: session.sql(sql, _arrow.to_row(parameters)))

    def _read(self, rows: _native.Rows, count: int | None) -> Result:
        _functions.check_is_not_called_back()
        with self._gate.shared():
            result, noted = Result(self._session.read(rows, count), rows.status), self._session.take_warnings()
        for warning in noted:
            warnings.warn(warning, errors.Warning, stacklevel=3)
        return result

    def sql(self, sql: str, parameters: Sequence[object] | None = None) -> Result:
        """Runs each statement, and returns all rows of the last. `parameters` are for `$1`, `$2`, ... or each `?`."""
        return self._read(self._start(sql, parameters), None)

    def stream(self, sql: str, parameters: Sequence[object] | None = None) -> Iterator[Result]:
        """The rows of a query a batch at a time, computed as they are asked for, from the tables as they are now."""
        rows = self._start(sql, parameters)

        def batches() -> Iterator[Result]:
            while len(batch := self._read(rows, 1)):
                yield batch

        return batches()

    def table(self, name: str) -> DataFrame:
        """A lazy frame of a table or a view."""
        query = Sql.format("SELECT * FROM {}", quoted(name))
        return DataFrame(self, query, [column for column, *_ in self.sql(f"DESCRIBE {query.text}")])

    def register(self, name: str, data: object) -> None:
        """Lets this connection read a table of pandas, Polars or PyArrow, or a dict of columns, where it lies."""
        self._session.register(name, _arrow.to_stream(data))

    def unregister(self, name: str) -> None:
        """Forgets a registered table, or a Python function."""
        if not self._session.unregister(name):
            raise errors.ProgrammingError(f"nothing is registered as `{name}`")

    def create_model(
        self, name: str, model: object, *, example: object = None, features: Sequence[str] | None = None
    ) -> None:
        """Stores a model in place of any of that name: a path, or a fitted object.

        That is of XGBoost, LightGBM, scikit-learn or PyTorch. For the last two, `example` is a few rows of input, if
        those cannot be guessed, and `features` are the names that `name(*)` looks for.
        """
        create = f"CREATE OR REPLACE MODEL {quoted(name).text} FROM ?"
        if isinstance(model, str | os.PathLike):
            self.sql(create, [os.fspath(model)])
            return
        with tempfile.TemporaryDirectory() as folder, Connection(device="cpu") as scratch:
            self.sql(create, [str(save_fitted(model, Path(folder), scratch, example, features))])

    def create_function(
        self, name: str, function: Callable[..., Any], parameters: Sequence[str], returns: str, *, arrow: bool = False
    ) -> None:
        """Lets this connection's SQL call `function`, once for each batch of rows. Types are named as in SQL.

        It gets a NumPy array for each parameter, and no row that has a NULL; the result is NULL there. With `arrow`, it
        gets PyArrow arrays of all rows. It returns an array, a series, a tensor or a list, with a value for each row.
        """
        if not callable(function) or isinstance(parameters, str):
            raise errors.ProgrammingError("create_function takes a name, a callable, a list of types and a type")
        casts = (f'CAST(NULL AS {type_named(each).text}) AS "{at}"' for at, each in enumerate([*parameters, returns]))
        types = pa.table(self.sql(f"SELECT {', '.join(casts)}"))
        self._session.create_function(name, types, _functions.batched(name, function, types.schema.types[-1], arrow))

    def cursor(self) -> Cursor:
        return Cursor(self)

    def execute(self, sql: str, parameters: Sequence[object] | None = None) -> Cursor:
        return self.cursor().execute(sql, parameters)

    def executemany(self, sql: str, rows: Iterable[Sequence[object]]) -> Cursor:
        return self.cursor().executemany(sql, rows)

    @property
    def in_transaction(self) -> bool:
        with self._gate.shared():
            return self._session.in_transaction()

    def commit(self) -> None:
        """Ends the transaction that `BEGIN` has opened, if there is one."""
        if self.in_transaction:
            self.sql("COMMIT")

    def rollback(self) -> None:
        """Undoes the transaction that `BEGIN` has opened, if there is one."""
        if self.in_transaction:
            self.sql("ROLLBACK")

    @contextlib.contextmanager
    def transaction(self) -> Iterator[Self]:
        """Commits at the end of the block, or rolls back if that raises an exception."""
        self.sql("BEGIN")
        try:
            yield self
        except BaseException:
            self.rollback()
            raise
        self.commit()

    @contextlib.contextmanager
    def _within_transaction(self) -> Iterator[None]:
        """The open one, or else one that no other thread can come into, since none has asked for it."""
        _functions.check_is_not_called_back()
        with self._gate.alone(), contextlib.nullcontext() if self.in_transaction else self.transaction():
            yield

    def interrupt(self) -> None:
        """From another thread: stops the statements that are running."""
        self._session.interrupt()

    def close(self) -> None:
        """Rolls back an open transaction, and lets other processes open the folder."""
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
