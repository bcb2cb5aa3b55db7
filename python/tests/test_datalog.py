import heapq
import math
import os
import random
import signal

import numpy as np
import pandas as pd
import pytest
import tenrel
from tenrel import datalog
from tenrel.datalog import ANY, Aggregate, Functor, Program, variables


def solved(db, program, relation):
    program.output(relation)
    return sorted(program.solve(db)[relation])


def numbers(rows):
    program = Program()
    given, found = program.relation("given", x=int), program.relation("found", x=int)
    program.facts(given, rows)
    return program, given, found


def dijkstra(edges):
    settled, frontier = {}, [(0, 0)]
    while frontier:
        distance, node = heapq.heappop(frontier)
        if node not in settled:
            settled[node] = distance
            for source, target, weight in edges:
                if source == node:
                    heapq.heappush(frontier, (distance + weight, target))
    return sorted(settled.items())


@pytest.mark.parametrize("engine", ["compiled", "interpreted"])
@pytest.mark.parametrize("join", ["min", np.minimum])
def test_a_lattice_finds_what_dijkstra_finds(db, join, engine):
    db.sql(f"SET engine = '{engine}'")
    draw = random.Random(1).randrange
    edges = [(draw(40), draw(40), draw(1, 99)) for _ in range(160)]
    program = Program()
    edge = program.relation("edge", source=int, target=int, weight=int)
    distance = program.lattice("distance", join, node=int, length=int)
    a, b, so_far, step = variables("a b so_far step")
    program.facts(edge, edges)
    program.rule(distance(0, 0))
    program.rule(distance(b, so_far + step), distance(a, so_far), edge(a, b, step))
    assert solved(db, program, distance) == dijkstra(edges) and len(dijkstra(edges)) > 30


def test_facts_come_from_rows_frames_and_tables(db):
    db.sql("CREATE TABLE t AS VALUES ('c', 3)")
    program = Program()
    item = program.relation("count", name=str, size=float)
    program.facts(item, iter([("a", 1), ["a", 1.0]]))
    program.facts(item, [])
    program.facts(item, pd.DataFrame({"size": [2.5], "other": [None], "name": pd.Categorical(["b"])}))
    program.facts(item, db.sql("SELECT 'd', 4"))
    program.input(item, "t")
    assert solved(db, program, item) == [("a", 1.0), ("b", 2.5), ("c", 3.0), ("d", 4.0)]
    result = program.solve(db)[item]
    assert isinstance(result, tenrel.Result) and list(result.to_pandas().columns) == ["name", "size"]


def test_operators_negation_and_aggregates(db):
    program, group, picked = numbers([1, 2, 3])
    item = program.relation("item", group=int, position=int, value=int)
    program.facts(item, [(1, 0, 5), (1, 1, 5), (1, 2, 8), (2, 0, -7)])
    g, x = variables("g x")
    values = item(g, ANY, x)
    totals = program.relation("totals", group=int, rows=int, total=int)
    program.rule(totals(g, datalog.count(values), datalog.sum(x, values, group(g))), group(g))
    assert solved(db, program, totals) == [(1, 3, 18), (2, 1, -7), (3, 0, 0)]

    median = Aggregate(lambda group: np.median(group) if len(group) else None, int, float)
    spread = program.relation("spread", low=int, high=int, mean=float, median=float)
    reduced = datalog.min(x, values), datalog.max(x, values), datalog.mean(x.to_float(), values), median(x, values)
    program.rule(spread(*reduced), group(g))
    assert solved(db, program, spread) == [(-7, -7, -7.0, -7.0), (5, 8, 6.0, 5.0)]

    program.rule(picked(g), group(g), ~item(g, ANY, ANY))
    program.rule(picked(np.int64(1) - -x * 10 / 4 % 100), values, (x < 0) | (1 + x >= 9) & (g != 2))
    assert solved(db, program, picked) == [(-16,), (3,), (21,)]


def test_constants_stay_data(db):
    texts = ["", "\0é", '"). text_1("x', '#include "x"\r\n// #', "\\", "\\\n"]
    floats = [-math.inf, -2.0, 5e-324, 0.1, 1e300, math.inf]
    program = Program()
    pair = program.relation("1 pair)", text=str, number=float)
    for row in zip(texts, floats, strict=True):
        program.rule(pair(*row))
    assert solved(db, program, pair) == list(zip(texts, floats, strict=True))


def test_a_functor_gets_batches_in_both_kinds_of_program(db):
    lengths = []

    def half(values):
        lengths.append(len(values))
        return [value // 2 if value % 2 == 0 else None for value in values]

    program, given, found = numbers(range(5000))
    (x,) = variables("x")
    program.rule(found(Functor(half, [int], int)(x)), given(x))
    assert solved(db, program, found) == [(value,) for value in range(2500)]
    db.create_function("half", half, ["BIGINT"], "BIGINT")
    db.register("n", {"x": np.arange(5000)})
    db.sql("CREATE PROGRAM p LANGUAGE datalog AS $$ .decl n, o(x: number) .input n .output o o(@half(x)) :- n(x). $$")
    assert db.sql("SELECT count(*), max(x) FROM p.o").fetchall() == [(2500, 2499)]
    assert sum(lengths) == 10000 and len(lengths) < 20


def test_exceptions_come_back_and_ctrl_c_stops_an_endless_program(db):
    def fail(values):
        raise KeyError("mine")

    def interrupt(values):
        if 50 in values:
            os.kill(os.getpid(), signal.SIGINT)
        return values + 1

    def query(values):
        return db.sql("SELECT 1")

    for function, expected in [(fail, KeyError), (interrupt, KeyboardInterrupt), (query, tenrel.InterfaceError)]:
        program, given, _ = numbers([0])
        (x,) = variables("x")
        program.rule(given(Functor(function, [int], int)(x)), given(x))
        with pytest.raises(expected):
            solved(db, program, given)
    assert db.sql("SELECT 1").fetchall() == [(1,)]


x, y = variables("x y")
FOREIGN = Program().relation("foreign", x=int)


@pytest.mark.parametrize(
    ("mistake", "kind", "words"),
    [
        (lambda p, given, found: p.rule(found(x, y)), tenrel.ProgrammingError, "takes 1 argument, not 2"),
        (lambda p, given, found: p.rule(found(y), given(x)), tenrel.ProgrammingError, r"found_2\(y_1\) :-"),
        (lambda p, given, found: p.rule(found("a")), tenrel.ProgrammingError, "symbol"),
        (lambda p, given, found: p.rule(found(None)), tenrel.ProgrammingError, "not None"),
        (lambda p, given, found: p.rule(found(x), given(x), 0 < x < 2), tenrel.ProgrammingError, "truth value"),
        (lambda p, given, found: p.rule(found(x), given(x), True), tenrel.ProgrammingError, "not True"),
        (lambda p, given, found: p.rule(found(x), FOREIGN(x)), tenrel.ProgrammingError, "no relation of this"),
        (lambda p, given, found: p.rule(found(1 / x), given(x)), tenrel.DataError, "zero"),
        (lambda p, given, found: p.facts(found, [(1, 2)]), tenrel.DataError, r"one of its rows is \(1, 2\)"),
        (lambda p, given, found: p.facts(found, [1.5]), tenrel.ProgrammingError, "is DOUBLE"),
        (lambda p, given, found: p.facts(found, [1, None]), tenrel.DataError, "cannot be NULL"),
        (lambda p, given, found: p.facts(found, [2**70]), tenrel.DataError, "cannot convert"),
        (lambda p, given, found: p.input(found, "missing"), tenrel.ProgrammingError, "unknown table"),
        (lambda p, given, found: p.relation("r", x=bool), tenrel.ProgrammingError, "int, float and str"),
        (lambda p, given, found: p.relation("r", **{"a) b": int}), tenrel.ProgrammingError, "ASCII"),
        (lambda p, given, found: p.lattice("r", "sum", x=int), tenrel.ProgrammingError, "'min', 'max' or"),
    ],
)
def test_mistakes_are_explained(db, mistake, kind, words):
    program, given, found = numbers([0])
    with pytest.raises(kind, match=words):
        mistake(program, given, found)
        solved(db, program, found)
