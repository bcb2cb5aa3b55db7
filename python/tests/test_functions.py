import traceback

import numpy as np
import pyarrow.compute as pc
import pytest
import tenrel
import torch


def test_a_callable_gets_long_batches_inside_a_compiled_pipeline(db):
    lengths = []
    db.create_function("hyp", lambda a, b: lengths.append(len(a)) or np.hypot(a, b), ["DOUBLE", "DOUBLE"], "DOUBLE")
    query = "SELECT sum(hyp(3 * value, 4 * value)) FROM t WHERE value % 2 = 0"
    db.sql("CREATE TABLE t AS FROM range(400000); SET engine = 'compiled'")
    assert db.sql(query).fetchone() == (5 * sum(range(0, 400000, 2)),)
    assert sum(lengths) == 200000 and len(lengths) < 30
    assert "call hyp" in str(db.sql(f"EXPLAIN {query}").fetchall())


@pytest.mark.parametrize(
    ("function", "parameter", "returns", "argument", "expected"),
    [
        (lambda x: x * 2, "BIGINT", "BIGINT", "value", [0, None, 4]),
        (
            lambda x: [text.upper() or None for text in x],
            "VARCHAR",
            "VARCHAR",
            "repeat('é', value)",
            [None, None, "ÉÉ"],
        ),
        (lambda x: torch.from_numpy(x).sum(1, keepdim=True), "FLOAT[]", "DOUBLE", "[value, 1]", [1, None, 3]),
        (lambda x: np.stack([x, -x], 1), "INTEGER", "DOUBLE[]", "value", [[0, 0], None, [2, -2]]),
        (lambda x: np.ma.masked_equal(x, 0), "DOUBLE", "DOUBLE", "value", [None, None, 2]),
    ],
)
def test_numpy_arrays_have_no_nulls(db, function, parameter, returns, argument, expected):
    db.create_function("f", function, [parameter], returns)
    query = f"SELECT f(CASE WHEN value <> 1 THEN {argument} END) FROM range(3)"
    assert [value for (value,) in db.sql(query)] == expected
    assert db.sql("SELECT f(NULL)").fetchall() == [(None,)]


def test_arrow_arrays_have_them(db):
    db.create_function("f", lambda x: pc.utf8_upper(pc.fill_null(x, "none")), ["VARCHAR"], "VARCHAR", arrow=True)
    assert db.sql("SELECT f(s) FROM (VALUES ('a'), (NULL)) AS v(s)").fetchall() == [("A",), ("NONE",)]


@pytest.mark.parametrize("engine", ["compiled", "interpreted"])
def test_an_exception_comes_back_with_its_traceback(db, engine):
    class Mine(Exception):
        pass

    def deep_inside(x):
        raise Mine("boom")

    db.sql("SET engine = ?; CREATE TABLE t AS FROM range(200000)", [engine])
    db.create_function("f", lambda x: deep_inside(x), ["DOUBLE"], "DOUBLE")
    with pytest.raises(Mine, match="boom") as raised:
        db.sql("UPDATE t SET value = f(value)")
    assert traceback.extract_tb(raised.tb)[-1].name == "deep_inside"
    assert db.sql("SELECT max(value) FROM t").fetchone() == (199999,)


@pytest.mark.parametrize(
    ("function", "words"),
    [(lambda x: x[:1], "1 values for 3 rows"), (lambda x: None, "for each row"), (lambda x: ["a"] * 3, "no DOUBLE")],
)
def test_a_wrong_result_is_an_error(db, function, words):
    db.create_function("f", function, ["DOUBLE"], "DOUBLE")
    with pytest.raises(tenrel.ProgrammingError, match=words):
        db.sql("SELECT f(value) FROM range(3)")


def test_misuse_is_refused(db):
    db.create_function("f", lambda x: db.sql("CREATE TABLE u (a INT)"), ["DOUBLE"], "DOUBLE")
    with pytest.raises(tenrel.InterfaceError, match="cannot run statements"):
        db.sql("CREATE TABLE t AS SELECT f(1)")
    for types in (["DOUBLE); DROP TABLE t; --"], ["NUMBRE"], [], "DOUBLE"):
        with pytest.raises(tenrel.DatabaseError):
            db.create_function("g", abs, types, "DOUBLE")


def test_no_digits_are_lost_silently(db):
    db.create_function("same", lambda x: x, ["DECIMAL(38, 2)"], "DECIMAL(38, 2)")
    assert str(db.sql("SELECT same(12345678901234567.89)").fetchone()[0]) == "12345678901234567.89"
    db.create_function("half", lambda x: x / 2, ["BIGINT"], "BIGINT")
    assert db.sql("SELECT half(4)").fetchone() == (2,)
    with pytest.raises(tenrel.DataError, match="`half` must return whole numbers"):
        db.sql("SELECT half(1)")
