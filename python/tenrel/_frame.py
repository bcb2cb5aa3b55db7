"""A lazy frame. Each method wraps its query in another, so it is planned and compiled exactly as SQL is."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from tenrel._expr import Expr, Sql, col, function_named, lit, quoted, to_expr
from tenrel._result import SHOWN_ROWS, Result, Tabular
from tenrel.errors import ProgrammingError

if TYPE_CHECKING:
    from tenrel._connection import Connection

Columns = Expr | str | Iterable[Expr | str]
# The name of a hidden column, and whether it is descending.
Order = tuple[tuple[str, bool], ...]

_NOTHING = Sql("")
_JOINS = {
    "inner": "JOIN",
    "left": "LEFT JOIN",
    "right": "RIGHT JOIN",
    "full": "FULL JOIN",
    "cross": "CROSS JOIN",
    "semi": "LEFT SEMI JOIN",
    "anti": "LEFT ANTI JOIN",
}


def _flat(columns: Iterable[Columns]) -> list[Expr]:
    groups = (
        [group] if isinstance(group, Expr | str) or not isinstance(group, Iterable) else group for group in columns
    )
    return [to_expr(column) for group in groups for column in group]


def _named(columns: Iterable[Columns], named: Mapping[str, object]) -> list[Expr]:
    """Each with a name that no other has."""
    listed = [column.alias(column._name or "literal") for column in _flat(columns)]
    listed += [(col(value) if isinstance(value, str) else lit(value)).alias(name) for name, value in named.items()]
    if twice := [name for name, count in Counter(column._name for column in listed).items() if count > 1]:
        raise ProgrammingError(f"two columns would be called `{twice[0]}`: give one an alias")
    return listed


def _items(columns: Iterable[Expr]) -> Sql:
    return Sql.join(Sql.format("{} AS {}", column._sql, quoted(column._name or "")) for column in columns)


class DataFrame(Tabular):
    """From `Connection.table`. Nothing runs until rows are asked for, and then it reads the latest tables."""

    def __init__(self, connection: "Connection", query: Sql, columns: Sequence[str], order: Order = ()) -> None:
        self._connection = connection
        # A subquery has no order, so the keys of the last sort are carried along as hidden columns.
        self._query, self._columns, self._order = query, tuple(columns), order

    @property
    def columns(self) -> list[str]:
        return list(self._columns)

    def _selecting(self, columns: Sequence[Expr], rest: Sql = _NOTHING, keeps_order: bool = True) -> "DataFrame":
        if not columns:
            raise ProgrammingError("a frame needs at least one column")
        order = self._order if keeps_order else ()
        query = Sql.format(
            "SELECT {} FROM ({}) AS t {}", _items([*columns, *(col(name) for name, _ in order)]), self._query, rest
        )
        return DataFrame(self._connection, query, [column._name or "" for column in columns], order)

    def _order_by(self) -> Sql:
        keys = (
            Sql.format("{} DESC NULLS LAST" if descending else "{}", quoted(name)) for name, descending in self._order
        )
        return Sql.format("ORDER BY {}", Sql.join(keys)) if self._order else _NOTHING

    def _final(self) -> Sql:
        return (
            self._selecting(_flat(self._columns), self._order_by(), keeps_order=False)._query
            if self._order
            else self._query
        )

    def _run(self, template: str, *before: Sql) -> Result:
        statement = Sql.format(template, *before, self._final())
        return self._connection.sql(statement.text, statement.values)

    def _spelt(self, name: str) -> str:
        """As in SQL, a name matches in any letter case unless one matches exactly."""
        alike = (own for own in self._columns if own.lower() == name.lower())
        return name if name in self._columns else next(alike, name)

    def select(self, *columns: Columns, **named: object) -> "DataFrame":
        chosen = _named(columns, named)
        return self._selecting(chosen, keeps_order=not any(column._is_aggregate for column in chosen))

    def with_columns(self, *columns: Columns, **named: object) -> "DataFrame":
        """Adds columns, or replaces those of the same names in their places."""
        new = {column._name: column for column in _named(columns, named)}
        return self._selecting([*(new.pop(name, col(name)) for name in self._columns), *new.values()])

    def drop(self, *names: str) -> "DataFrame":
        dropped = {self._spelt(name) for name in names}
        if unknown := sorted(dropped - set(self._columns)):
            raise ProgrammingError(f"unknown column `{unknown[0]}`")
        return self.select(name for name in self._columns if name not in dropped)

    def filter(self, condition: Expr, *more: Expr) -> "DataFrame":
        """Keeps the rows in which all conditions are true."""
        conditions = Sql.join((to_expr(each)._sql for each in (condition, *more)), " AND ")
        return self._selecting(_flat(self._columns), Sql.format("WHERE {}", conditions))

    def sort(self, *by: Columns, descending: bool | Sequence[bool] = False) -> "DataFrame":
        """NULLs come last. The order lasts through `select`, `with_columns`, `filter`, `predict` and `limit`."""
        keys = [key.alias(f"#order {number}") for number, key in enumerate(_flat(by))]
        directions = [descending] * len(keys) if isinstance(descending, bool) else descending
        if not keys or len(directions) != len(keys):
            raise ProgrammingError("sort needs at least one key, and one direction or one for each key")
        query = self._selecting([*_flat(self._columns), *keys], keeps_order=False)._query
        return DataFrame(
            self._connection,
            query,
            self._columns,
            tuple(zip((key._name or "" for key in keys), directions, strict=True)),
        )

    def limit(self, count: int, offset: int = 0) -> "DataFrame":
        cut = Sql.format("{} LIMIT {} OFFSET {}", self._order_by(), lit(count)._sql, lit(offset)._sql)
        return self._selecting(_flat(self._columns), cut)

    def group_by(self, *keys: Columns, **named: object) -> "GroupBy":
        return GroupBy(self, _named(keys, named))

    def agg(self, *aggregates: Columns, **named: object) -> "DataFrame":
        """One row, of aggregates over all rows."""
        return self.group_by().agg(*aggregates, **named)

    def join(
        self,
        other: "DataFrame",
        on: str | Sequence[str] = (),
        how: Literal["inner", "left", "right", "full", "cross", "semi", "anti"] = "inner",
        *,
        left_on: str | Sequence[str] = (),
        right_on: str | Sequence[str] = (),
        suffix: str = "_right",
    ) -> "DataFrame":
        """On equal keys. Those of `on` stand once; any other name that both sides have gets `suffix` on the right."""
        if not isinstance(other, DataFrame) or other._connection is not self._connection:
            raise ProgrammingError("a frame can only be joined with a frame of the same connection")
        if how not in _JOINS:
            raise ProgrammingError(f"how must be one of {', '.join(_JOINS)}, not {how!r}")
        shared, lefts, rights = (
            [names] if isinstance(names, str) else list(names) for names in (on, left_on, right_on)
        )
        if len(lefts) != len(rights) or bool(shared + lefts) == (how == "cross"):
            raise ProgrammingError("a join needs `on`, or as many `left_on` as `right_on`; a cross join takes no keys")

        def of(side: str, name: str) -> Expr:
            return Expr(Sql.format(side + ".{}", quoted(name)), name)

        pairs = [(self._spelt(a), other._spelt(b)) for a, b in zip(shared + lefts, shared + rights, strict=True)]
        merged, taken = dict(pairs[: len(shared)]), {name.lower() for name in self._columns}
        columns = [of("l", name) for name in self._columns]
        if how in ("right", "full"):
            columns = [own.fill_null(of("r", merged[own._name])) if own._name in merged else own for own in columns]
        if how not in ("semi", "anti"):
            others = (name for name in other._columns if name not in merged.values())
            columns += [of("r", name).alias(name + suffix if name.lower() in taken else name) for name in others]
        condition = (
            Sql.format("ON {}", Sql.join(((of("l", a) == of("r", b))._sql for a, b in pairs), " AND "))
            if pairs
            else _NOTHING
        )
        template = f"SELECT {{}} FROM ({{}}) AS l {_JOINS[how]} ({{}}) AS r {{}}"
        query = Sql.format(template, _items(_named(columns, {})), self._query, other._query, condition)
        return DataFrame(self._connection, query, [column._name or "" for column in columns])

    def predict(self, model: str, features: Columns | None = None, name: str = "prediction") -> "DataFrame":
        """Adds the result of a model of the database. Without `features`, those are found by name."""
        arguments = Sql("*") if features is None else Sql.join(feature._sql for feature in _flat([features]))
        return self.with_columns(Expr(Sql.format("{}({})", function_named(model), arguments), name))

    def fit(self, name: str, /, **options: object) -> Result:
        """Trains the model `name` on these rows, with the options of `CREATE MODEL`. It replaces any of that name."""
        settings = Sql.join(Sql.format("{} = {}", quoted(option), lit(value)._sql) for option, value in options.items())
        return self._run("CREATE OR REPLACE MODEL {} OPTIONS ({}) AS {}", quoted(name), settings)

    def save(self, name: str, *, replace: bool = False) -> Result:
        """Stores the rows as a table of the database."""
        return self._run(f"CREATE {'OR REPLACE ' * replace}TABLE {{}} AS {{}}", quoted(name))

    def collect(self) -> Result:
        return self._run("{}")

    def explain(self) -> str:
        return "\n".join(line for (line,) in self._run("EXPLAIN {}"))

    def _table(self) -> Any:
        return self.collect()._table()

    def _preview(self) -> tuple[Any, str]:
        first = self.limit(SHOWN_ROWS + 1).collect()
        return (
            (first._table().slice(0, SHOWN_ROWS), f"the first {SHOWN_ROWS} rows")
            if len(first) > SHOWN_ROWS
            else first._preview()
        )


class GroupBy:
    def __init__(self, frame: DataFrame, keys: Sequence[Expr]) -> None:
        self._frame, self._keys = frame, keys

    def agg(self, *aggregates: Columns, **named: object) -> DataFrame:
        """One row for each group, with its keys and these aggregates."""
        positions = ", ".join(str(number + 1) for number in range(len(self._keys)))
        columns = _named([*self._keys, *aggregates], named)
        return self._frame._selecting(columns, Sql(f"GROUP BY {positions}" if positions else ""), keeps_order=False)
