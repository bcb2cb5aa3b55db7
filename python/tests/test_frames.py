"""Polars is the oracle: its methods of the same names mean the same."""

import polars as pl
import pytest
import tenrel
from polars.testing import assert_frame_equal
from tenrel import col


@pytest.fixture
def both(db, flights):
    frame = (
        pl.from_pandas(flights)
        .with_row_index("id")
        .with_columns(pl.col("id").cast(pl.Int64), pl.when(pl.col("hour") > 6).then("temp"))
    )
    db.register("flights", frame)
    return db.table("flights"), frame


def same(ours, theirs, ordered=True):
    assert_frame_equal(ours.to_polars(), theirs, check_dtypes=False, check_row_order=ordered)


@pytest.mark.parametrize(
    "chain",
    [
        lambda f, c: f.filter((c("month") == 1) & ~c("origin").is_in(["JFK", "it's"]) | c("temp").is_null()).select(
            "dest", c("distance") / 60, half=c("hour") / 2
        ),
        lambda f, c: f.with_columns(
            (1 - c("hour") * 2).alias("hour"),
            (abs(-c("dep_delay")) ** 0.5).alias('odd "name" {}?'),
            c("temp").fill_null(0),
        ).drop("carrier"),
        lambda f, c: (
            f.sort("carrier", -c("id"), descending=[True, False])
            .filter(c("hour") >= 9)
            .select("dest")
            .with_columns(n=c("dest"))
            .limit(50)
        ),
        lambda f, c: f.sort("hour").select(c("id").max() - c("id").min(), c("hour").sum()),
        lambda f, c: f.sort("id", descending=True).limit(9).sort("hour", "id").limit(5).select("id"),
        lambda f, c: (
            f.group_by("origin", (c("hour") % 2).alias("odd"))
            .agg(c("temp").mean(), n=c("dest").n_unique(), s=c("temp").std())
            .sort("origin", "odd")
        ),
    ],
)
def test_chains(both, chain):
    same(chain(both[0], col), chain(both[1], pl.col))


@pytest.mark.parametrize("how", ["inner", "left", "full", "semi", "anti"])
def test_joins(db, both, how):
    names = pl.DataFrame({"origin": ["JFK", "LGA", "OSL"], "hour": [1, 2, 3], "name": ["a", "b", "c"]})
    db.register("names", names)
    theirs = both[1].join(names, "origin", how, coalesce=True if how == "full" else None)
    same(both[0].join(db.table("names"), "origin", how), theirs, ordered=False)


def test_a_frame_is_lazy_and_has_the_plan_of_its_sql(db, root):
    db.sql("CREATE TABLE trips AS FROM ?", [str(root / "examples/trips.parquet")])
    db.create_model("delay", root / "examples/mlp.onnx")
    frame = (
        db.table("trips")
        .predict("delay")
        .filter(col("distance") > 300)
        .group_by("carrier")
        .agg(col("prediction").mean())
    )
    query = "SELECT carrier, avg(delay(*)) AS prediction FROM trips WHERE distance > 300 GROUP BY carrier"
    pipelines = [
        [line for line in plan.splitlines() if "pipeline" in line]
        for plan in (frame.explain(), "\n".join(line for (line,) in db.sql(f"EXPLAIN {query}")))
    ]
    assert pipelines[0] and pipelines[0] == pipelines[1]
    db.sql("DELETE FROM trips WHERE carrier <> 'AA'")
    same(frame, db.sql(query).to_polars())


def test_fit_predict_and_save(db):
    db.register("points", {"x": [0.0, 1.0, 2.0, 3.0], "y": [1.0, 3.0, 5.0, 7.0]})
    points = db.table("points")
    assert "4 rows" in points.fit("Line", model_type="linear_reg", label="y").status
    points.fit("net", model_type="mlp", hidden_units=[2, 2], learning_rate=0.01, shuffle=False, epochs=1, label="y")
    points.predict("Line", [col("x") + 1], name="next").select(
        "next", big=tenrel.when(tenrel.call("Line", col("x")) > 4, "yes")
    ).save("kept")
    assert db.sql("SELECT round(next, 6), big FROM kept").fetchall() == [(3, None), (5, None), (7, "yes"), (9, "yes")]
    assert points.agg(tenrel.count(), top=tenrel.sql_expr("max(x) + ?", 1)).fetchall() == [(4, 4)]
    assert points.select(tenrel.call("make_array", col("x"), 9.0)[-1]).limit(1).fetchall() == [(9,)]


def test_mistakes_are_named(both):
    frame = both[0]
    for mistake, words in [
        (lambda: frame.select("dset").collect(), "did you mean `dest`"),
        (lambda: frame.filter(col("hour") > 1 and col("hour") < 9), "no truth value"),
        (lambda: frame.select("hour", col("hour") + 1), "two columns"),
        (lambda: frame.join(frame), "needs `on`"),
        (lambda: frame.select(col("hour").cast("INT) FROM x --")), "not the name of a SQL type"),
    ]:
        with pytest.raises(tenrel.ProgrammingError, match=words):
            mistake()
    assert "the first 20 rows" in frame._repr_html_()
