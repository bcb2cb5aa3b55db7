"""Models of flight delays as their libraries save them, each trained once."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from skl2onnx import to_onnx
from sklearn.compose import make_column_transformer
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from xgboost import XGBRegressor

from bench.flights import made_once
from examples.make import FEATURES, SEED, complete_flights

TEXTS = ["carrier", "origin", "dest"]
TRAINING_ROWS = 20_000
LATE_MINUTES = 15

Trainer = Callable[[pd.DataFrame, Path], None]


def export(steps: list[object], inputs: pd.DataFrame | NDArray[np.float32], target: pd.Series, path: Path) -> None:
    path.write_bytes(
        to_onnx(make_pipeline(*steps).fit(inputs, target), inputs[:1], target_opset=17).SerializeToString()
    )


def numbers(flights: pd.DataFrame) -> NDArray[np.float32]:
    return np.asarray(flights[FEATURES], np.float32)


def columns(flights: pd.DataFrame) -> pd.DataFrame:
    return flights[TEXTS + FEATURES].astype(dict.fromkeys(FEATURES, np.float32))


def is_late(flights: pd.DataFrame) -> pd.Series:
    return (flights["arr_delay"] > LATE_MINUTES).astype(int)


def encoder() -> object:
    one_hot = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    return make_column_transformer((one_hot, TEXTS), (StandardScaler(), FEATURES))


def boosted(flights: pd.DataFrame, path: Path) -> None:
    XGBRegressor(n_estimators=200, max_depth=6).fit(numbers(flights), flights["arr_delay"]).save_model(path)


def sparse(flights: pd.DataFrame, path: Path) -> None:
    """A split must gain so much that most features get none."""
    XGBRegressor(n_estimators=20, max_depth=3, gamma=1e5).fit(numbers(flights), flights["arr_delay"]).save_model(path)


def four_targets(flights: pd.DataFrame, path: Path) -> None:
    targets = np.column_stack([flights["arr_delay"] > minutes for minutes in (0, 15, 30, 60)])
    XGBRegressor(n_estimators=50, max_depth=6).fit(numbers(flights), targets).save_model(path)


def logistic(flights: pd.DataFrame, path: Path) -> None:
    export([StandardScaler(), LogisticRegression()], numbers(flights), is_late(flights), path)


def encoded_logistic(flights: pd.DataFrame, path: Path) -> None:
    export([encoder(), LogisticRegression()], columns(flights), is_late(flights), path)


def encoded_trees(flights: pd.DataFrame, path: Path) -> None:
    trees = GradientBoostingRegressor(n_estimators=50, max_depth=4, max_features=0.3, random_state=SEED)
    export([encoder(), trees], columns(flights), flights["arr_delay"], path)


def one_layer(flights: pd.DataFrame, path: Path) -> None:
    network = MLPRegressor(hidden_layer_sizes=(64,), tol=1e9, n_iter_no_change=5, random_state=SEED)
    export([StandardScaler(), network], numbers(flights), flights["arr_delay"], path)


@cache
def training_rows() -> pd.DataFrame:
    return complete_flights().sample(TRAINING_ROWS, random_state=SEED)


def trained(train: Trainer, suffix: str) -> Path:
    return made_once(f"{train.__name__}.{suffix}", lambda path: train(training_rows(), path))
