import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import tenrel
import torch

COLUMNS = {
    "Id": [1, 2, 3],
    "x": [0.5, None, -1.0],
    "s": ["a", None, "a string past twelve bytes"],
    "on": [dt.datetime(2024, 1, 2)] * 3,
}
ROWS = list(zip(*COLUMNS.values(), strict=True))


@pytest.mark.parametrize("engine", ["compiled", "interpreted"])
@pytest.mark.parametrize(
    "frame",
    [
        COLUMNS,
        pa.table(COLUMNS),
        pa.record_batch(COLUMNS),
        pd.DataFrame(COLUMNS, index=[7, 5, 6]),
        pd.DataFrame(COLUMNS).astype({"s": "category", "x": "float16", "Id": "UInt8"}),
        pl.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS).with_columns(pl.col("s").cast(pl.Categorical)).lazy(),
    ],
)
def test_each_library_s_tables_are_read(db, engine, frame):
    db.sql("SET engine = ?", [engine])
    db.register("my table", frame)
    assert db.sql('SELECT * FROM "my table" WHERE id > 0').fetchall() == ROWS
    assert db.sql('SELECT s, sum(x) FROM "my table" GROUP BY s ORDER BY s').fetchall() == [
        ("a", 0.5),
        (ROWS[2][2], -1),
        (None, None),
    ]


def test_numbers_are_not_copied_on_the_way_in_or_out(db):
    values = np.arange(1000.0)
    for frame in (pa.table({"x": values}), pl.DataFrame({"x": values}), pd.DataFrame({"x": values}, copy=False)):
        db.register("t", frame)
        result = db.sql("FROM t")
        for out in (result.to_arrow()["x"].chunk(0), result.to_polars()["x"], pa.table(result)["x"].chunk(0)):
            assert np.shares_memory(out.to_numpy(), values)


def test_a_frame_of_several_chunks_is_not_copied(db):
    values = np.arange(1000.0)
    db.register("t", pl.concat([pl.DataFrame({"x": part}) for part in np.split(values, 2)], rechunk=False))
    assert all(np.shares_memory(chunk.to_numpy(), values) for chunk in db.sql("FROM t").to_arrow()["x"].chunks)


def test_registering_again_replaces_and_a_copy_stays(tmp_path):
    with tenrel.connect(tmp_path) as db:
        db.register("t", pd.DataFrame({"a": [1]}, index=pd.Index(["k"], name="key")))
        db.sql("CREATE TABLE copy AS FROM t")
        db.register("t", {"a": np.zeros(0)})
        assert db.sql("SELECT count(*) FROM t").fetchone() == (0,)
        db.unregister("t")
        for misuse in (
            lambda: db.unregister("copy"),
            lambda: db.register("copy", COLUMNS),
            lambda: db.register("u", [1]),
        ):
            with pytest.raises(tenrel.ProgrammingError):
                misuse()
        with pytest.raises(tenrel.DataError):
            db.register("u", pd.DataFrame({"mixed": [1, "a"]}))
    assert tenrel.connect(tmp_path).sql("FROM copy").fetchall() == [(1, "k")]


def test_results_take_each_form(db):
    result = db.sql("SELECT value AS i, 0.1 * value AS d, 'n' || value AS s, {'k': 'v'} AS r FROM range(4)")
    assert result.to_pandas().to_dict("list") == {
        "i": [0, 1, 2, 3],
        "d": [0, 0.1, 0.2, 0.3],
        "s": ["n0", "n1", "n2", "n3"],
        "r": [{"k": "v"}] * 4,
    }
    assert result.to_polars().rows() == result.fetchall() == list(result)
    assert result.to_arrow().sort_by([("s", "descending")])["i"][0].as_py() == 3
    empty = db.sql("SELECT 1 AS a, [1e0] AS b WHERE false")
    assert (empty.to_pandas().shape, empty.to_polars().columns, empty.fetchone(), len(empty.to_numpy())) == (
        (0, 2),
        ["a", "b"],
        None,
        0,
    )


def test_tensors_go_to_numpy_and_pytorch(db):
    matrices = np.arange(24, dtype=np.float32).reshape(4, 2, 3)
    db.register("t", {"m": matrices, "v": torch.ones(4, 2), "i": np.arange(4)})
    db.sql("CREATE FUNCTION flip(m FLOAT[2, 3]) RETURNS FLOAT[3, 2] LANGUAGE tensor AS $$ m.T $$")
    flipped = torch.from_numpy(db.sql("SELECT flip(m) FROM t").to_numpy())
    assert torch.equal(flipped, torch.from_numpy(matrices).transpose(1, 2))
    assert db.sql("SELECT i FROM t").to_numpy().tolist() == [0, 1, 2, 3]
    np.testing.assert_equal(
        db.sql("SELECT i, CASE WHEN i > 0 THEN v END FROM t LIMIT 2").to_numpy(), [[0, np.nan, np.nan], [1, 1, 1]]
    )
    with pytest.raises(tenrel.DataError, match="1 and 2 items"):
        db.sql("VALUES ([1]), ([1, 2])").to_numpy()


def test_text_stays_text_in_a_notebook(db):
    result = db.sql('SELECT $1 AS "<b>" FROM range(30)', ["<script>alert(1)</script>\x1b"])
    page = result._repr_html_()
    assert "<script>" not in page and "<b>" not in page and "\x1b" not in page + repr(result)
    assert page.count("&lt;script&gt;") == 20 and "30 rows" in page
    assert repr(db.sql("CREATE TABLE t (a INT)")) == "table created"


def test_columns_of_nothing_but_null(db):
    db.register("t", pl.DataFrame({"a": [1], "nothing": [None], "empty": [[]]}))
    assert db.sql("SELECT * FROM t").fetchall() == [(1, None, [])]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (pd.DataFrame({"p": pd.period_range("2020-01", periods=2, freq="M")}), "`p` holds periods"),
        (pl.DataFrame({"o": pl.Series([object()], dtype=pl.Object)}), "`o` holds Python objects"),
        (pl.Series([1]), "cannot register a Series"),
        ({"a": 5}, "cannot convert"),
        ({"a": [2**70]}, "cannot convert"),
    ],
)
def test_what_has_no_meaning_in_sql_is_refused(db, data, words):
    with pytest.raises(tenrel.Error, match=words):
        db.register("t", data)


def test_awkward_results_convert(db):
    assert db.sql("SELECT 1 AS a, 2 AS a, 3 AS a_1").to_polars().columns == ["a", "a_1", "a_1_1"]
    assert np.asarray(db.sql("SELECT 1, 2")).tolist() == [[1, 2]]
    db.register("t", pl.DataFrame({"tags": [["x", "y"]]}, schema={"tags": pl.List(pl.Categorical)}))
    assert list(db.table("t").to_pandas()["tags"][0]) == ["x", "y"]
