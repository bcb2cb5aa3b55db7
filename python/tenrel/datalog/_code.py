"""Parts of a rule's text. Names are left open until the rule joins a program, and a string is only ever a constant."""

import itertools
import math
import numbers
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import pyarrow as pa

from tenrel.errors import ProgrammingError

Kind = type[int] | type[float] | type[str]

_KINDS = {int: ("number", pa.int64()), float: ("float", pa.float64()), str: ("symbol", pa.string())}
_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "\n": "\\n", "\r": "\\r"})


@dataclass(frozen=True, eq=False)
class Variable:
    label: str


@dataclass(frozen=True, eq=False)
class Declared:
    """A relation, by its word in the text of its own program."""

    word: str


@dataclass(frozen=True, eq=False)
class Function:
    """`call` maps arrays to an array. `types` are those of Arrow, and end with the result's."""

    name: str
    call: Callable[..., Any]
    types: list[Any]
    takes_arrow: bool = False


# It is another variable wherever it stands.
WILDCARD = Variable("any")

Code = tuple[str | Variable | Declared | Function, ...]


def types_of(kind: Kind) -> tuple[str, Any]:
    """In a declaration, and in Arrow."""
    if not isinstance(kind, type) or kind not in _KINDS:
        raise ProgrammingError(f"the types of rules are int, float and str, not {kind!r}")
    return _KINDS[kind]


def word(label: str, number: int) -> str:
    """Its number keeps it apart from others, and from the reserved words."""
    return re.sub(r"\W|^(?=\d)", "_", label, flags=re.ASCII) + f"_{number}"


def constant(value: object) -> str:
    if isinstance(value, str):
        return f'"{value.translate(_ESCAPES)}"'
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ProgrammingError(f"a rule takes variables, terms, and constants of int, float or str, not {value!r}")
    if isinstance(value, numbers.Integral):
        return str(int(value))
    if not math.isfinite(value):
        return f'to_float("{float(value)}")'
    digits = format(Decimal(repr(float(value))), "f")
    return digits if "." in digits else f"{digits}.0"


def fill(template: str, *parts: Code) -> Code:
    """With one of `parts` in place of each `#`."""
    pairs = zip(template.split("#"), [*parts, ()], strict=True)
    return tuple(itertools.chain.from_iterable((text, *part) for text, part in pairs))


def listed(items: Iterable[Code]) -> Code:
    return tuple(itertools.chain.from_iterable((", ", *item) for item in items))[1:]
