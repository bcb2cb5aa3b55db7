"""An estimator or a pipeline of scikit-learn, through skl2onnx."""

import itertools
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tenrel._arrow import NDArray, is_instance
from tenrel._fitted import exports
from tenrel.errors import NotSupportedError, ProgrammingError

if TYPE_CHECKING:
    from tenrel._connection import Connection

_OPSETS = {"": 18, "ai.onnx.ml": 3}


def _steps(estimator: Any) -> list[Any]:
    """Those that the features go through, in order."""
    inner = getattr(estimator, "best_estimator_", estimator)
    return (
        [step for _, own in inner.steps for step in _steps(own)]
        if is_instance(inner, "sklearn.pipeline", "Pipeline")
        else [inner]
    )


def _trees(step: Any) -> list[Any]:
    """Of a tree, or of an ensemble whose trees all read all features."""
    members = (
        []
        if hasattr(step, "estimators_features_")
        else np.ravel(np.array(getattr(step, "estimators_", [step]), object))
    )
    return [member.tree_ for member in members if hasattr(member, "tree_")]


def _thresholds(step: Any, feature: int) -> NDArray:
    """At which its trees split the feature, in order."""
    found = [tree.threshold[tree.feature == feature] for tree in _trees(step)]
    for predictors in getattr(step, "_predictors", ()):
        splits = (predictor.nodes[predictor.nodes["is_leaf"] == 0] for predictor in predictors)
        found += [nodes["num_threshold"][nodes["feature_idx"] == feature] for nodes in splits]
    distinct = np.unique(np.concatenate([np.empty(0), *found]))
    finite: NDArray = distinct[np.isfinite(distinct)]
    return finite


def _route_missing_values(graph: Any, step: Any) -> None:
    """The exporter forgets which way a tree or a forest sends NaN."""
    trees, ensembles = _trees(step), [node for node in graph.graph.node if node.op_type.startswith("TreeEnsemble")]
    if trees and len(ensembles) == 1 and _takes_nan(step):
        lists = {attribute.name: attribute.ints for attribute in ensembles[0].attribute}
        to_left = [tree.missing_go_to_left for tree in trees]
        nodes = zip(lists["nodes_treeids"], lists["nodes_nodeids"], strict=True)
        lists["nodes_missing_value_tracks_true"][:] = [int(to_left[tree][node]) for tree, node in nodes]


def _takes_nan(step: Any) -> bool:
    return hasattr(step, "__sklearn_tags__") and bool(step.__sklearn_tags__().input_tags.allow_nan)


def _teach_boosted_trees(exporter: Any, steps: Sequence[Any]) -> None:
    """skl2onnx exports a last step of XGBoost or LightGBM once it is given the converter of onnxmltools."""
    *before, last = steps
    if is_instance(last, "xgboost", "XGBModel"):
        if before and any(getattr(before[-1], name, False) for name in ("sparse_output_", "sparse_output")):
            raise NotSupportedError("XGBoost takes the zeros of a sparse matrix as missing: fit it on dense features")
        convert = exports.library("onnxmltools.convert.xgboost.operator_converters.XGBoost", "sklearn").convert_xgboost
    elif is_instance(last, "lightgbm", "LGBMModel"):
        convert = exports.library(
            "onnxmltools.convert.lightgbm.operator_converters.LightGbm", "sklearn"
        ).convert_lightgbm
    else:
        return
    shapes = exports.library("skl2onnx.common.shape_calculator", "sklearn")
    if hasattr(last, "classes_"):
        shape, options = shapes.calculate_linear_classifier_output_shapes, {"nocl": [False], "zipmap": [True, False]}
    else:
        shape, options = shapes.calculate_linear_regressor_output_shapes, {}
    exporter.update_registered_converter(type(last), type(last).__name__, shape, convert, options=options)


def _guess(steps: Sequence[Any], names: Sequence[str], random: np.random.Generator) -> dict[str, NDArray]:
    """Columns that the steps accept: known categories, or numbers like those that a scaler or trees have seen."""
    columns = {name: random.exponential(10.0 ** (at % 3), exports.SAMPLE_ROWS) for at, name in enumerate(names)}
    for at, name in enumerate(names):
        if len(cuts := _thresholds(steps[0], at)) > 1:
            columns[name] = random.choice((cuts[1:] + cuts[:-1]) / 2, exports.SAMPLE_ROWS)
    for step in steps:
        if is_instance(step, "sklearn.compose", "ColumnTransformer"):
            for part, transformer, _ in step.transformers_:
                columns |= _guess(
                    _steps(transformer), [names[at] for at in step._transformer_to_input_indices[part]], random
                )
            break
        if len(getattr(step, "categories_", ())) == len(names):
            known = ([value for value in values if value is not None and value == value] for values in step.categories_)
            return {name: random.choice(values, exports.SAMPLE_ROWS) for name, values in zip(names, known, strict=True)}
        if getattr(step, "mean_", None) is not None and np.shape(getattr(step, "scale_", None)) == (len(names),):
            return dict(
                zip(names, random.normal(step.mean_, step.scale_, (exports.SAMPLE_ROWS, len(names))).T, strict=True)
            )
    return columns


def _sample(steps: Sequence[Any], example: Any, names: Sequence[str]) -> dict[str, NDArray]:
    if example is None:
        return _guess(steps, names, np.random.default_rng(0))
    if hasattr(example, "columns") and set(names) <= set(example.columns):
        return {name: np.asarray(example[name])[: exports.SAMPLE_ROWS] for name in names}
    if np.ndim(example) != 2 or np.shape(example)[1] != len(names):
        raise ProgrammingError(f"the example must be some rows of the {len(names)} features")
    return dict(zip(names, np.asarray(example)[: exports.SAMPLE_ROWS].T, strict=True))


def _expected(estimator: Any, sample: dict[str, NDArray]) -> list[Any]:
    """The outputs of the export that the estimator has a counterpart of."""
    has_names = hasattr(estimator, "feature_names_in_")
    rows = (
        exports.library("pandas", "sklearn").DataFrame(sample) if has_names else np.stack(list(sample.values()), axis=1)
    )
    methods = (
        ["predict", "predict_proba"]
        if hasattr(estimator, "classes_")
        else ["predict" if hasattr(estimator, "predict") else "transform"]
    )
    try:
        return [getattr(estimator, method)(rows) for method in methods if hasattr(estimator, method)]
    except Exception as error:
        raise ProgrammingError(
            f"the {type(estimator).__name__} fails on the example, so give one that it takes: {error}"
        ) from error


def save_estimator(
    estimator: Any, path: Path, scratch: "Connection", example: Any, features: Sequence[str] | None
) -> None:
    exporter, types = exports.library("skl2onnx", "sklearn"), exports.library("skl2onnx.common.data_types", "sklearn")
    steps = _steps(estimator)
    _teach_boosted_trees(exporter, steps)
    known = getattr(estimator, "feature_names_in_", None)
    names = [f"x{at}" for at in range(estimator.n_features_in_)] if known is None else list(known)
    sample = _sample(steps, example, names)
    with warnings.catch_warnings(action="ignore"):
        expected = _expected(estimator, sample)
    are_numbers = {name: column.dtype.kind in "biuf" for name, column in sample.items()}
    has_columns = not all(are_numbers.values()) or (
        known is not None and is_instance(steps[0], "sklearn.compose", "ColumnTransformer")
    )

    failures = []
    # The exporter takes doubles for some steps only, and this option for some classifiers only.
    for floats, options in itertools.product(
        [types.DoubleTensorType, types.FloatTensorType], [{"zipmap": False}, None]
    ):
        inputs = [("x", floats([None, len(names)]))]
        if has_columns:
            inputs = [(name, (floats if are_numbers[name] else types.StringTensorType)([None, 1])) for name in names]
        try:
            with warnings.catch_warnings(action="ignore"):
                graph = exporter.convert_sklearn(estimator, initial_types=inputs, options=options, target_opset=_OPSETS)
            _route_missing_values(graph, steps[-1])
            exports.write(graph, path, features if features is not None or known is None else names)
            for found, wanted in zip(exports.outputs(scratch, path, sample), expected, strict=False):
                exports.check(found, wanted)
        except Exception as error:
            failures.append(error)
        else:
            return
    raise NotSupportedError(f"cannot compile the {type(estimator).__name__}: {failures[-1]}") from failures[-1]
