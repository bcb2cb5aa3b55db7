"""Expressions of the frame API. Each is a piece of SQL, in which names are quoted and values are parameters."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NoReturn

from tenrel.errors import ProgrammingError


@dataclass(frozen=True)
class Sql:
    """Text, and a value for each of its `?`."""

    text: str
    values: tuple[object, ...] = ()

    @staticmethod
    def format(template: str, *parts: "Sql") -> "Sql":
        return Sql(
            template.format(*(part.text for part in parts)), tuple(value for part in parts for value in part.values)
        )

    @staticmethod
    def join(parts: Iterable["Sql"], separator: str = ", ") -> "Sql":
        listed = list(parts)
        return Sql.format(separator.join(["{}"] * len(listed)), *listed)


def quoted(name: str) -> Sql:
    if not isinstance(name, str):
        raise ProgrammingError(f"a name must be a string, not {name!r}")
    return Sql('"' + name.replace('"', '""') + '"')


def type_named(name: str) -> Sql:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9 ]*(\(\d+(, ?\d+)?\))?(\[\d*\])*", name):
        raise ProgrammingError(f"{name!r} is not the name of a SQL type, such as 'DOUBLE' or 'FLOAT[]'")
    return Sql(name)


def function_named(name: str) -> Sql:
    """Built-in functions are found only in lower case, and all others in any."""
    return quoted(name.lower() if isinstance(name, str) and name.isascii() else name)


@dataclass(frozen=True, eq=False, repr=False)
class Expr:
    """A column or a computation, from `col`, `lit` or `call`. Without an alias, it is named after its first column."""

    _sql: Sql
    _name: str | None = None
    _is_aggregate: bool = False

    def _with(self, template: str, *others: object) -> "Expr":
        operands = [self, *map(lit, others)]
        name = next((operand._name for operand in operands if operand._name is not None), None)
        is_aggregate = any(operand._is_aggregate for operand in operands)
        return Expr(Sql.format(template, *(operand._sql for operand in operands)), name, is_aggregate)

    def _aggregated(self, template: str) -> "Expr":
        return replace(self._with(template), _is_aggregate=True)

    def __repr__(self) -> str:
        return f"<tenrel.Expr {self._sql.text}>"

    def __bool__(self) -> NoReturn:
        raise ProgrammingError("an expression has no truth value: use &, | and ~ in place of and, or and not")

    def __iter__(self) -> NoReturn:
        raise TypeError("an expression cannot be iterated")

    def alias(self, name: str) -> "Expr":
        return replace(self, _name=name)

    def cast(self, sql_type: str) -> "Expr":
        return self._with(f"CAST({{}} AS {type_named(sql_type).text})")

    def __getitem__(self, key: int | str) -> "Expr":
        """An item of a list, counted from 0, or a field of a struct."""
        if isinstance(key, str):
            return self._with("({})[{}]", key).alias(key)
        return self._with("({})[{}]", key + 1 if key >= 0 else key)

    def __eq__(self, other: object) -> "Expr":  # type: ignore[override]
        return self._with("({} = {})", other)

    def __ne__(self, other: object) -> "Expr":  # type: ignore[override]
        return self._with("({} <> {})", other)

    def __lt__(self, other: object) -> "Expr":
        return self._with("({} < {})", other)

    def __le__(self, other: object) -> "Expr":
        return self._with("({} <= {})", other)

    def __gt__(self, other: object) -> "Expr":
        return self._with("({} > {})", other)

    def __ge__(self, other: object) -> "Expr":
        return self._with("({} >= {})", other)

    def __and__(self, other: object) -> "Expr":
        return self._with("({} AND {})", other)

    def __rand__(self, other: object) -> "Expr":
        return lit(other) & self

    def __or__(self, other: object) -> "Expr":
        return self._with("({} OR {})", other)

    def __ror__(self, other: object) -> "Expr":
        return lit(other) | self

    def __add__(self, other: object) -> "Expr":
        return self._with("({} + {})", other)

    def __radd__(self, other: object) -> "Expr":
        return lit(other) + self

    def __sub__(self, other: object) -> "Expr":
        return self._with("({} - {})", other)

    def __rsub__(self, other: object) -> "Expr":
        return lit(other) - self

    def __mul__(self, other: object) -> "Expr":
        return self._with("({} * {})", other)

    def __rmul__(self, other: object) -> "Expr":
        return lit(other) * self

    def __truediv__(self, other: object) -> "Expr":
        return self._with("(CAST({} AS DOUBLE) / {})", other)

    def __rtruediv__(self, other: object) -> "Expr":
        return lit(other) / self

    def __mod__(self, other: object) -> "Expr":
        return self._with("({} % {})", other)

    def __rmod__(self, other: object) -> "Expr":
        return lit(other) % self

    def __pow__(self, other: object) -> "Expr":
        return self._with("power(CAST({} AS DOUBLE), {})", other)

    def __rpow__(self, other: object) -> "Expr":
        return lit(other) ** self

    def __invert__(self) -> "Expr":
        return self._with("(NOT {})")

    def __neg__(self) -> "Expr":
        return self._with("(- {})")

    def __abs__(self) -> "Expr":
        return self._with("abs({})")

    def is_null(self) -> "Expr":
        return self._with("({} IS NULL)")

    def is_not_null(self) -> "Expr":
        return self._with("({} IS NOT NULL)")

    def sum(self) -> "Expr":
        return self._aggregated("sum({})")

    def mean(self) -> "Expr":
        return self._aggregated("avg({})")

    def min(self) -> "Expr":
        return self._aggregated("min({})")

    def max(self) -> "Expr":
        return self._aggregated("max({})")

    def std(self) -> "Expr":
        return self._aggregated("stddev({})")

    def median(self) -> "Expr":
        return self._aggregated("median({})")

    def count(self) -> "Expr":
        return self._aggregated("count({})")

    def n_unique(self) -> "Expr":
        return self._aggregated("count(DISTINCT {})")

    def is_in(self, values: Iterable[object]) -> "Expr":
        listed = [values] if isinstance(values, str | bytes) else list(values)
        return (
            self._with(f"({{}} IN ({', '.join(['{}'] * len(listed))}))", *listed)
            if listed
            else self._with("({} IS NULL AND false)")
        )

    def between(self, low: object, high: object) -> "Expr":
        return self._with("({} BETWEEN {} AND {})", low, high)

    def like(self, pattern: object) -> "Expr":
        return self._with("({} LIKE {})", pattern)

    def fill_null(self, value: object) -> "Expr":
        return self._with("coalesce({}, {})", value)

    def round(self, digits: int = 0) -> "Expr":
        return self._with("round({}, {})", digits)


def col(name: str) -> Expr:
    return Expr(quoted(name), name)


def lit(value: object) -> Expr:
    """A constant. An expression stays as it is."""
    return value if isinstance(value, Expr) else Expr(Sql("?", (value,)))


def to_expr(column: Expr | str) -> Expr:
    return column if isinstance(column, Expr) else col(column)


def count() -> Expr:
    """The number of rows."""
    return Expr(Sql("count(*)"), "count", _is_aggregate=True)


def call(function: str, *arguments: object) -> Expr:
    """Any function of SQL, tensor function or model. A string is a constant; a column is `col(name)`."""
    listed = Sql.join(lit(argument)._sql for argument in arguments)
    return Expr(Sql.format("{}({})", function_named(function), listed), function)


def when(condition: Expr, then: object, otherwise: object = None) -> Expr:
    return condition._with("CASE WHEN {} THEN {} ELSE {} END", then, otherwise)


def sql_expr(text: str, *parameters: object) -> Expr:
    """An expression written in SQL, with a value for each `?`."""
    return Expr(Sql(f"({text}\n)", parameters), text)
