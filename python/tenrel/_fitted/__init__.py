"""Fitted objects of other libraries, written in the formats that the engine compiles."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tenrel._arrow import is_instance
from tenrel._fitted.pytorch import save_module
from tenrel._fitted.scikit import save_estimator
from tenrel.errors import NotSupportedError, ProgrammingError

if TYPE_CHECKING:
    from tenrel._connection import Connection


def _xgboost(model: Any) -> Any:
    """The booster, with the trees that the estimator's own `predict` uses."""
    if is_instance(model, "xgboost", "Booster"):
        return model
    if model.missing is not None and not math.isnan(model.missing):
        raise NotSupportedError(
            f"the model takes {model.missing} for a missing value: give its booster, and call that with nullif"
        )
    best = model.get_booster().attr("best_iteration")
    return model.get_booster() if best is None else model.get_booster()[: int(best) + 1]


def save_fitted(model: Any, folder: Path, scratch: "Connection", example: Any, features: Sequence[str] | None) -> Path:
    """An export that goes through ONNX is compared with `model` in the `scratch` database."""
    path = folder / type(model).__name__
    is_xgboost = is_instance(model, "xgboost", "Booster", "XGBModel")
    is_lightgbm = is_instance(model, "lightgbm", "Booster", "LGBMModel")
    if is_instance(model, "sklearn.base", "BaseEstimator") and not hasattr(model, "n_features_in_"):
        raise ProgrammingError(f"the {type(model).__name__} has not been fitted on a table of features")
    if (is_xgboost or is_lightgbm) and features is not None:
        raise ProgrammingError("boosted trees take the names of their features from the frame that they were fitted on")
    if is_xgboost:
        path.write_bytes(_xgboost(model).save_raw("ubj"))
    elif is_lightgbm:
        path.write_text(getattr(model, "booster_", model).model_to_string(), encoding="utf-8")
    elif is_instance(model, "torch.nn", "Module"):
        save_module(model, path, scratch, example, features)
    elif is_instance(model, "sklearn.base", "BaseEstimator"):
        save_estimator(model, path, scratch, example, features)
    else:
        kinds = "a path, or a fitted object of XGBoost, LightGBM, scikit-learn or PyTorch"
        raise ProgrammingError(f"cannot make a model of a {type(model).__name__}: give {kinds}")
    return path
