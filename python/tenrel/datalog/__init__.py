"""Datalog programs that ordinary functions build. Start with `Program()`."""

from tenrel.datalog._program import Program, Relation
from tenrel.datalog._terms import ANY, Aggregate, Atom, Condition, Functor, Term, count, max, mean, min, sum, variables

__all__ = [
    "ANY",
    "Aggregate",
    "Atom",
    "Condition",
    "Functor",
    "Program",
    "Relation",
    "Term",
    "count",
    "max",
    "mean",
    "min",
    "sum",
    "variables",
]
