"""Gathering declarations, facts and rules into a text, and reading its results."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import pyarrow as pa

from tenrel import _arrow, _functions
from tenrel._connection import Connection
from tenrel._result import Result
from tenrel.datalog._code import WILDCARD, Code, Declared, Function, Kind, Variable, fill, types_of, word
from tenrel.datalog._terms import Atom, Condition, Operand, call, conjunction, name_of
from tenrel.errors import DataError, ProgrammingError


class Relation:
    """A set of rows, in the `Program` that declared it. Calling it gives an atom."""

    def __init__(self, name: str, declared: Declared, schema: Any) -> None:
        self._name, self._declared, self._schema = name, declared, schema

    def __call__(self, *arguments: Operand) -> Atom:
        return Atom(call(self._name, (self._declared,), len(self._schema), arguments))

    def __repr__(self) -> str:
        return f"Relation({self._name!r})"

    def _table(self, rows: Iterable[Any]) -> Any:
        """Each column has the type that its values suggest, so that the engine refuses a conversion that loses."""
        rows = [tuple(row) if isinstance(row, Iterable) and not isinstance(row, str) else (row,) for row in rows]
        if (odd := next((row for row in rows if len(row) != len(self._schema)), None)) is not None:
            raise DataError(f"`{self._name}` has the attributes {self._schema.names}, but one of its rows is {odd!r}")
        try:
            return pa.table({name: pa.array([row[at] for row in rows]) for at, name in enumerate(self._schema.names)})
        except (pa.ArrowException, OverflowError, UnicodeError) as error:
            raise DataError(f"cannot convert the rows of `{self._name}`: {error}") from error


class Program:
    """Relations, their facts, and rules. Types are checked when it is solved."""

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._declared: set[Declared] = set()
        self._functions: dict[Function, str] = {}
        self._tables: list[tuple[str, str]] = []
        self._rows: list[tuple[str, _arrow.Stream]] = []
        self._outputs: list[Relation] = []

    def relation(self, name: str, /, **attributes: Kind) -> Relation:
        """A new relation, whatever its name, which is only for errors. Each type is `int`, `float` or `str`."""
        return self._declare(name, attributes, None)

    def lattice(self, name: str, join: Literal["min", "max"] | Callable[..., Any], /, **attributes: Kind) -> Relation:
        """A new relation in which rows that agree in all but their last value become one, by `join`.

        A function gets two NumPy arrays and returns one. It must be associative, commutative and idempotent.
        """
        if (isinstance(join, str) and join not in ("min", "max")) or not attributes:
            raise ProgrammingError("a lattice takes a name, 'min', 'max' or a function, and its attributes")
        base, arrow_type = types_of(list(attributes.values())[-1])
        lub: Code = (join,) if isinstance(join, str) else ("@", Function(name_of(join), join, [arrow_type] * 3))
        own = word("Lattice", len(self._declared) + 1)
        relation = self._declare(name, attributes, f"{own}<>")
        self._add(fill(f".type {own} <: {base} .lattice {own}<> {{ Lub -> #(_, _) }}", lub))
        return relation

    def _declare(self, name: str, attributes: Mapping[str, Kind], last: str | None) -> Relation:
        if not attributes or not all(re.fullmatch(r"[A-Za-z_]\w*", each, re.ASCII) for each in attributes):
            raise ProgrammingError(f"`{name}` needs attributes, with names of ASCII letters, digits and `_`")
        written, arrow_types = map(list, zip(*map(types_of, attributes.values()), strict=True))
        written[-1] = last or written[-1]
        declared = Declared(word(name, len(self._declared) + 1))
        self._declared.add(declared)
        fields = ", ".join(f"{attribute}: {kind}" for attribute, kind in zip(attributes, written, strict=True))
        self._lines.append(f".decl {declared.word}({fields})")
        return Relation(name, declared, pa.schema(list(zip(attributes, arrow_types, strict=True))))

    def facts(self, relation: Relation, rows: object) -> None:
        """Adds an iterable of tuples, a table of pandas, Polars or PyArrow, or a dict of columns."""
        is_table = isinstance(rows, Mapping) or hasattr(rows, "__arrow_c_stream__") or hasattr(rows, "columns")
        if isinstance(rows, str):
            raise ProgrammingError("facts takes rows; for a table of the connection, call input")
        own = self._word(relation)
        table = relation._table(rows) if isinstance(rows, Iterable) and not is_table else _arrow.to_stream(rows)
        self._rows.append((own, table))

    def input(self, relation: Relation, table: str) -> None:
        """Takes as facts the rows that a table or a view of the connection has when the program is solved."""
        self._tables.append((self._word(relation), table))

    def rule(self, head: Atom, *body: Condition) -> None:
        """`head` holds wherever all of `body` does."""
        if not isinstance(head, Atom):
            raise ProgrammingError("the head of a rule is an atom, such as `path(a, b)`")
        self._add(fill("# :- #.", head._code, conjunction(body)))

    def output(self, relation: Relation) -> None:
        """Keeps the relation's rows in the solution. Only what outputs depend on is computed."""
        self._word(relation)
        self._outputs.append(relation)

    def solve(self, db: Connection) -> dict[Relation, Result]:
        """The rows of each output, in no order. It runs as a query of `db` does."""
        inputs = dict.fromkeys(own for own, _ in [*self._tables, *self._rows])
        outputs = {relation: self._word(relation) for relation in self._outputs}
        directives = [*(f".input {own}" for own in inputs), *(f".output {own}" for own in outputs.values())]
        # A lattice's own type would only ask for casts.
        text = "\n".join([*self._lines, *directives, '.pragma "legacy"'])
        functions = {own: _native_function(function) for function, own in self._functions.items()}
        results = db._run(lambda session: session.solve(text, self._tables, self._rows, functions))
        return {relation: Result(results[own], None) for relation, own in outputs.items()}

    def _word(self, relation: Relation | Declared) -> str:
        declared = relation._declared if isinstance(relation, Relation) else relation
        if not isinstance(declared, Declared) or declared not in self._declared:
            raise ProgrammingError(f"{getattr(declared, 'word', declared)!r} is no relation of this program")
        return declared.word

    def _add(self, code: Code) -> None:
        variables: dict[Variable, str] = {}
        text = []
        for piece in code:
            if isinstance(piece, Variable):
                variable = Variable(piece.label) if piece is WILDCARD else piece
                text.append(variables.setdefault(variable, word(piece.label, len(variables) + 1)))
            elif isinstance(piece, Function):
                text.append(self._functions.setdefault(piece, word(piece.name, len(self._functions) + 1)))
            else:
                text.append(self._word(piece) if isinstance(piece, Declared) else piece)
        self._lines.append("".join(text))


def _native_function(function: Function) -> tuple[str, _arrow.Stream, Callable[[_arrow.Stream], _arrow.Stream]]:
    types = pa.schema([(str(at), each) for at, each in enumerate(function.types)]).empty_table()
    body = _functions.batched(function.name, function.call, function.types[-1], function.takes_arrow)
    return function.name, types, body
