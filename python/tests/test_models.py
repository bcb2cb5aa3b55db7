"""Each library's own predictions are the oracle."""

import lightgbm
import numpy as np
import pandas as pd
import pytest
import tenrel
import torch
import xgboost
from sklearn import cluster, compose, ensemble, impute, linear_model, pipeline, preprocessing, svm

NUMBERS = ["dep_delay", "distance", "hour", "temp"]


@pytest.fixture
def data(db, flights):
    db.register("flights", flights)
    return flights[NUMBERS], flights["arr_delay"]


def scores(db, call="m(*)"):
    return db.sql(f"SELECT {call} FROM flights").to_numpy()


@pytest.mark.parametrize(
    "model",
    [
        xgboost.XGBRegressor(n_estimators=20),
        lightgbm.LGBMRegressor(n_estimators=20, verbose=-1),
        linear_model.Ridge(),
        ensemble.RandomForestRegressor(10, max_depth=5, random_state=0),
        ensemble.GradientBoostingRegressor(n_estimators=10),
        pipeline.make_pipeline(preprocessing.StandardScaler(), svm.SVR()),
    ],
    ids=lambda model: type(model).__name__,
)
def test_regressors(db, data, model):
    x, y = data
    db.create_model("m", model.fit(x[:800], y[:800]))
    np.testing.assert_allclose(scores(db), model.predict(x), rtol=1e-3, atol=1e-3)


def test_boosters_and_early_stopping(db, data):
    x, y = data
    stopped = xgboost.XGBRegressor(n_estimators=60, learning_rate=0.9, early_stopping_rounds=5)
    stopped.fit(x[:500], y[:500], eval_set=[(x[500:], y[500:])], verbose=False)
    booster = lightgbm.train({"verbose": -1, "objective": "binary"}, lightgbm.Dataset(x, y > 15), 10)
    for model, expected in [(stopped, stopped.predict(x)), (booster, booster.predict(x))]:
        db.create_model("m", model)
        np.testing.assert_allclose(scores(db), expected, rtol=1e-4, atol=1e-4)


def test_a_pipeline_takes_raw_columns_and_outlives_the_process(tmp_path, flights):
    x = flights[["origin", "hour", "temp", "carrier"]].assign(temp=lambda frame: frame.temp.where(frame.hour > 6))
    encode = compose.make_column_transformer(
        (preprocessing.OneHotEncoder(), ["origin", "carrier", "hour"]),
        (pipeline.make_pipeline(impute.SimpleImputer(), preprocessing.StandardScaler()), ["temp"]),
    )
    model = pipeline.make_pipeline(encode, linear_model.LogisticRegression()).fit(
        x, np.where(flights.arr_delay > 0, "late", "early")
    )
    with tenrel.connect(tmp_path) as db:
        db.create_model("m", model)
    with tenrel.connect(tmp_path) as db:
        db.register("flights", x)
        assert (scores(db, "m(*).label") == model.predict(x)).all()
        np.testing.assert_allclose(scores(db, "m(*).probabilities"), model.predict_proba(x), atol=1e-5)


def test_an_estimator_fitted_on_an_array(db, data):
    model = cluster.KMeans(3, random_state=0).fit(data[0].to_numpy())
    db.create_model("m", model, features=NUMBERS)
    assert (scores(db, "m(*).label") == model.labels_).all()


def test_modules(db, data):
    torch.manual_seed(0)
    module = torch.nn.Sequential(
        torch.nn.BatchNorm1d(4), torch.nn.Linear(4, 8), torch.nn.Dropout(), torch.nn.GELU(), torch.nn.Linear(8, 2)
    )
    db.create_model("m", module, features=NUMBERS)
    assert module.training
    expected = module.eval()(torch.tensor(data[0].to_numpy(), dtype=torch.float32)).detach()
    np.testing.assert_allclose(scores(db), expected, rtol=1e-4, atol=1e-3)

    words = torch.nn.Sequential(torch.nn.Embedding(24, 3), torch.nn.Flatten(), torch.nn.Linear(6, 1))
    with pytest.raises(tenrel.ProgrammingError, match="give a few rows as `example`"):
        db.create_model("m", words)
    db.create_model("m", words, example=np.array([[1, 2], [3, 4]]))
    np.testing.assert_allclose(
        db.sql("SELECT m(5, 6)").to_numpy(), words(torch.tensor([[5, 6]])).detach()[0], rtol=1e-5
    )


def test_what_cannot_be_compiled_rightly_is_refused(db, data):
    x, y = data
    # The exporter drops the link function of this one.
    poisson = ensemble.HistGradientBoostingRegressor(loss="poisson", max_iter=5).fit(x, y.abs())
    sparse = pipeline.make_pipeline(preprocessing.OneHotEncoder(), xgboost.XGBRegressor(n_estimators=2)).fit(x, y)
    for model, error, words in [
        (poisson, tenrel.NotSupportedError, "other results"),
        (xgboost.XGBRegressor(n_estimators=2, missing=0).fit(x, y), tenrel.NotSupportedError, "missing value"),
        (sparse, tenrel.NotSupportedError, "sparse matrix"),
        (linear_model.Ridge(), tenrel.ProgrammingError, "not been fitted"),
        (xgboost.XGBRegressor(), tenrel.ProgrammingError, "not been fitted"),
        (len, tenrel.ProgrammingError, "cannot make a model"),
    ]:
        with pytest.raises(error, match=words):
            db.create_model("m", model)
    assert db.sql("SHOW MODELS").fetchall() == []


@pytest.mark.parametrize("kind", [ensemble.RandomForestRegressor, ensemble.ExtraTreesClassifier])
def test_forests_send_null_where_they_send_nan(db, data, kind):
    x, y = data[0].assign(temp=lambda frame: frame.temp.where(frame.dep_delay < 5)), data[1] > 10
    model = kind(5, max_depth=6, random_state=0).fit(x, y)
    db.create_model("m", model)
    db.register("flights", x)
    if hasattr(model, "classes_"):
        np.testing.assert_allclose(scores(db, "m(*).probabilities"), model.predict_proba(x), atol=1e-5)
    else:
        np.testing.assert_allclose(scores(db), model.predict(x), atol=1e-5)


def test_thresholds_that_an_export_would_round_are_noticed(db):
    seconds = 1.7e9 + np.arange(1000.0)[:, None]
    with pytest.raises(tenrel.NotSupportedError, match="other results"):
        db.create_model("m", ensemble.HistGradientBoostingRegressor(max_iter=5).fit(seconds, np.arange(1000)))


class Around(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.line, self.function = torch.nn.utils.parametrizations.weight_norm(torch.nn.Linear(2, 1)), function

    def forward(self, x):
        return self.function(self.line, x)


@pytest.mark.parametrize(
    "function",
    [lambda line, x: line(x) if (2 * x).max() < 100 else -line(x), lambda line, x: line(x) * x[0, 0].item()],
)
def test_a_module_whose_python_reads_its_rows_is_refused(db, function):
    with pytest.raises(tenrel.NotSupportedError, match="reads its input's values"):
        db.create_model("m", Around(function))


def test_a_module_may_read_shapes_and_weights_and_have_any_example(db):
    module = Around(lambda line, x: line(x).squeeze() * line.bias.item() if x.shape[1] == 2 else None)
    for example in [np.array([[1, 2]]), pd.DataFrame({"a": [0.5, 2.0], "b": [True, False]})]:
        db.create_model("m", module, example=example)
        expected = module(torch.tensor([[3.0, 4.0]])).item()
        assert db.sql("SELECT m(3, 4)").fetchone()[0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "last",
    [xgboost.XGBRegressor(n_estimators=8), lightgbm.LGBMClassifier(n_estimators=8, verbose=-1)],
    ids=["xgboost", "lightgbm"],
)
def test_a_pipeline_may_end_in_boosted_trees(db, flights, data, last):
    x, y = flights[["carrier", "dep_delay"]], (data[1] > 10).astype(int)
    steps = (preprocessing.OneHotEncoder(), ["carrier"]), (preprocessing.StandardScaler(), ["dep_delay"])
    model = pipeline.make_pipeline(compose.make_column_transformer(*steps, sparse_threshold=0), last).fit(x, y)
    db.create_model("m", model)
    np.testing.assert_allclose(
        scores(db, "m(*).label" if hasattr(last, "classes_") else "m(*)"), model.predict(x), atol=1e-5
    )
