"""Variables, the values that rules compute from them, and what the body of a rule says."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn

import pyarrow as pa

from tenrel import _arrow
from tenrel.datalog._code import WILDCARD, Code, Function, Kind, Variable, constant, fill, listed, types_of
from tenrel.errors import ProgrammingError


class _Fragment:
    # NumPy's numbers then leave their operators to ours.
    __array_ufunc__ = None

    def __init__(self, code: Code) -> None:
        self._code = code

    def __bool__(self) -> NoReturn:
        raise ProgrammingError("a part of a rule has no truth value: write `&`, `|` and `~`, and chain no comparisons")


class Condition(_Fragment):
    """Atoms and comparisons, joined by `&` and `|`."""

    def __and__(self, other: Condition) -> Condition:
        return Condition(conjunction([self, other]))

    def __or__(self, other: Condition) -> Condition:
        return Condition(fill("(#; #)", self._code, conjunction([other])))


class Atom(Condition):
    """Says that a relation has a row. `~atom` says that it has none."""

    def __invert__(self) -> Condition:
        return Condition(("!", *("_" if piece is WILDCARD else piece for piece in self._code)))


def _operator(template: str, is_reflected: bool = False) -> Callable[[Term, Operand], Term]:
    def apply(self: Term, other: Operand) -> Term:
        left, right = (other, self) if is_reflected else (self, other)
        return Term(fill(template, code_of(left), code_of(right)))

    return apply


def _comparison(sign: str) -> Callable[[Term, Operand], Condition]:
    return lambda self, other: Condition(fill(f"# {sign} #", self._code, code_of(other)))


class Term(_Fragment):
    """A variable, or a value that is computed from variables and constants."""

    __add__, __radd__ = _operator("(# + #)"), _operator("(# + #)", True)
    __sub__, __rsub__ = _operator("(# - #)"), _operator("(# - #)", True)
    __mul__, __rmul__ = _operator("(# * #)"), _operator("(# * #)", True)
    __truediv__, __rtruediv__ = _operator("(# / #)"), _operator("(# / #)", True)
    __mod__, __rmod__ = _operator("(# % #)"), _operator("(# % #)", True)
    __eq__ = _comparison("=")  # type: ignore[assignment]
    __ne__ = _comparison("!=")  # type: ignore[assignment]
    __lt__, __le__, __gt__, __ge__ = _comparison("<"), _comparison("<="), _comparison(">"), _comparison(">=")

    def __neg__(self) -> Term:
        return Term(fill("(-#)", self._code))

    def to_float(self) -> Term:
        return Term(fill("to_float(#)", self._code))


Operand = Term | int | float | str

ANY = Term((WILDCARD,))


def code_of(value: Operand) -> Code:
    return value._code if isinstance(value, Term) else (constant(value),)


def call(name: str, callee: Code, arity: int, arguments: Sequence[Operand]) -> Code:
    if len(arguments) != arity:
        raise ProgrammingError(f"`{name}` takes {arity} argument{'s' * (arity != 1)}, not {len(arguments)}")
    return fill("#(#)", callee, listed(map(code_of, arguments)))


def conjunction(conditions: Iterable[Condition]) -> Code:
    codes = []
    for condition in conditions:
        if not isinstance(condition, Condition):
            raise ProgrammingError(f"the body of a rule has atoms and comparisons, not {condition!r}")
        codes.append(condition._code)
    return listed(codes) or ("true",)


def variables(names: str) -> tuple[Term, ...]:
    """A variable for each word. It differs from all others, whatever its name, which is only for errors."""
    return tuple(Term((Variable(name),)) for name in names.replace(",", " ").split())


def _reduce(reducer: Code, value: Operand, body: Iterable[Condition]) -> Term:
    return Term(fill("(# (#) : { # })", reducer, code_of(value), conjunction(body)))


def count(*body: Condition) -> Term:
    """The number of combinations of rows for which `body` holds."""
    return Term(fill("(count : { # })", conjunction(body)))


def sum(value: Operand, *body: Condition) -> Term:
    """Of `value` for each combination of rows for which `body` holds. The sum of nothing is zero."""
    return _reduce(("sum",), value, body)


def mean(value: Operand, *body: Condition) -> Term:
    """As `sum`, but the rule does not hold where there are no values."""
    return _reduce(("mean",), value, body)


def min(value: Operand, *body: Condition) -> Term:
    """As `sum`, but the rule does not hold where there are no values."""
    return _reduce(("min",), value, body)


def max(value: Operand, *body: Condition) -> Term:
    """As `sum`, but the rule does not hold where there are no values."""
    return _reduce(("max",), value, body)


def name_of(function: object) -> str:
    if not callable(function):
        raise ProgrammingError(f"{function!r} is not callable")
    return str(getattr(function, "__name__", "function"))


class Functor:
    """`function` gets a NumPy array for each parameter, and returns a value for each row, or None where there is none.

    Equal arguments must give equal results.
    """

    def __init__(self, function: Callable[..., Any], parameters: Sequence[Kind], returns: Kind) -> None:
        if not isinstance(parameters, Sequence) or not parameters:
            raise ProgrammingError("a functor takes a callable, a list of one or more types, and a type")
        self._function = Function(name_of(function), function, [types_of(kind)[1] for kind in [*parameters, returns]])

    def __call__(self, *arguments: Operand) -> Term:
        return Term(call(self._function.name, ("@", self._function), len(self._function.types) - 1, arguments))


class Aggregate:
    """`function` gets a NumPy array of one group's values, which may be empty, and returns a value or None."""

    def __init__(self, function: Callable[[Any], object], parameter: Kind, returns: Kind) -> None:
        def on_groups(groups: Any) -> list[object]:
            return [function(_arrow.to_numpy(group.values)) for group in groups]

        types = [pa.list_(types_of(parameter)[1]), types_of(returns)[1]]
        self._function = Function(name_of(function), on_groups, types, takes_arrow=True)

    def __call__(self, value: Operand, *body: Condition) -> Term:
        """Of `value` for each combination of rows for which `body` holds."""
        return _reduce(("@@", self._function), value, body)
