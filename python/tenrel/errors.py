"""The exceptions, in the hierarchy of DB-API 2.0."""

import builtins

# A longer line of SQL is cut around the place of its error.
_MOST_SHOWN = 100


class Warning(builtins.Warning):
    """Something went wrong, but the statement's result is right."""


class Error(Exception):
    """`kind` names the engine's kind of error, such as "Overflow", and `help` may say what to try."""

    kind: str | None = None
    help: str | None = None


class InterfaceError(Error):
    """The package is misused, as by a call on a closed connection."""


class DatabaseError(Error):
    """A statement has failed."""


class DataError(DatabaseError):
    """A value is unusable: an overflow, a division by zero, text that does not convert."""


class OperationalError(DatabaseError):
    """A file is missing or damaged, a limit is passed, a transaction conflicts, or the statement was cancelled."""


class IntegrityError(DatabaseError):
    """A change would repeat a key, or put NULL where that is not allowed."""


class InternalError(DatabaseError):
    """A fault of Tenrel itself."""


class ProgrammingError(DatabaseError):
    """The SQL does not parse, or its names, types or shapes do not fit."""


class NotSupportedError(DatabaseError):
    """The request makes sense, but is not implemented."""


_CLASSES: dict[str, type[DatabaseError]] = {
    "Syntax": ProgrammingError,
    "Invalid": ProgrammingError,
    "Function": ProgrammingError,
    "Unsupported": NotSupportedError,
    "Overflow": DataError,
    "DivisionByZero": DataError,
    "Data": DataError,
    "Constraint": IntegrityError,
    "Internal": InternalError,
}


def _pointing_at(text: str, span: tuple[int, int]) -> list[str]:
    """The line that has the span, which counts bytes, and carets under that."""
    before, inside, after = (
        text.encode()[part].decode(errors="replace") for part in (slice(span[0]), slice(*span), slice(span[1], None))
    )
    lead = before.rpartition("\n")[2].expandtabs(1)[-_MOST_SHOWN // 2 :]
    line = (lead + (inside + after).partition("\n")[0].expandtabs(1))[:_MOST_SHOWN]
    return [f"  {line}", "  " + " " * len(lead) + "^" * max(1, min(len(inside), len(line) - len(lead)))]


def _of_engine(kind: str, message: str, help: str | None, text: str, span: tuple[int, int] | None) -> DatabaseError:
    lines = [message, *(_pointing_at(text, span) if span else []), *([f"help: {help}"] if help else [])]
    error = _CLASSES.get(kind, OperationalError)("\n".join(lines))
    error.kind, error.help = kind, help
    return error
