"""XGBoost, LightGBM and lleaves: the models that they train, and how each scores."""

from importlib.metadata import version
from pathlib import Path

import lightgbm
import lleaves
import xgboost

from bench.contenders.predictor import Predictor
from bench.flights import made_once
from examples.make import FEATURES, complete_flights

VERSIONS = [f"XGBoost {xgboost.__version__}", f"LightGBM {lightgbm.__version__}"]
LLEAVES_VERSION = f"lleaves {version('lleaves')}"


def trained_xgboost(name: str, trees: int, rows: int | None = None, **parameters: float) -> Path:
    """Predicts whether a flight is over 15 minutes late."""

    def save(path: Path) -> None:
        flights = complete_flights().sample(frac=1, random_state=1)[:rows]
        matrix = xgboost.DMatrix(flights[FEATURES], flights["arr_delay"] > 15)
        xgboost.train({"objective": "binary:logistic", "seed": 1, **parameters}, matrix, trees).save_model(path)

    return made_once(name, save)


def trained_lightgbm(name: str, trees: int, rows: int | None = None, **parameters: float) -> Path:
    """Predicts the delay."""

    def save(path: Path) -> None:
        flights = complete_flights().sample(frac=1, random_state=1)[:rows]
        data = lightgbm.Dataset(flights[FEATURES], flights["arr_delay"])
        lightgbm.train({"objective": "regression", "seed": 1, "verbose": -1, **parameters}, data, trees).save_model(
            path
        )

    return made_once(name, save)


def xgboost_predictor(file: Path) -> Predictor:
    booster = xgboost.Booster({"nthread": 1}, model_file=file)
    return Predictor(lambda features: booster.inplace_predict(features, validate_features=False))


def lightgbm_predictor(file: Path) -> Predictor:
    booster = lightgbm.Booster(model_file=file)
    return Predictor(lambda features: booster.predict(features, num_threads=1), takes_doubles=True)


def lleaves_predictor(file: Path) -> Predictor:
    model = lleaves.Model(model_file=str(file))
    model.compile(cache=str(file.with_suffix(f".{file.stat().st_mtime_ns}.o")))
    return Predictor(lambda features: model.predict(features, n_jobs=1), takes_doubles=True)
