"""What the exports through ONNX share. Exporters get some models wrong, so each export is tried on a few rows."""

import importlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from tenrel import _arrow
from tenrel._expr import quoted
from tenrel.errors import NotSupportedError, ProgrammingError

if TYPE_CHECKING:
    from tenrel._connection import Connection

SAMPLE_ROWS = 64
_TOLERANCE = 1e-3
# Rounding can send a row down the other branch of a tree.
_ROWS_FOR_AN_OUTLIER = 32


def library(name: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise NotSupportedError(f"such a model needs the package {name}: pip install 'tenrel[{extra}]'") from error


def write(graph: Any, path: Path, features: Sequence[str] | None) -> None:
    if isinstance(features, str):
        raise ProgrammingError("features must be a list of names")
    if features is not None:
        graph.metadata_props.add(key="feature_names", value=json.dumps([str(name) for name in features]))
    path.write_bytes(graph.SerializeToString())


def outputs(scratch: "Connection", path: Path, arguments: Mapping[str, Any]) -> list[_arrow.NDArray]:
    """Of the exported model, on these columns."""
    scratch.sql("CREATE OR REPLACE MODEL exported FROM ?", [str(path)])
    scratch.register("sample", arguments)
    scored = scratch.sql(
        f"SELECT exported({', '.join(quoted(name).text for name in arguments)}) FROM sample"
    ).to_arrow()
    return [
        _arrow.to_numpy(column)
        for column in (scored.flatten() if pa.types.is_struct(scored.schema.types[0]) else scored).columns
    ]


def check(found: _arrow.NDArray, expected: Any) -> None:
    wanted = np.asarray(expected.toarray() if hasattr(expected, "toarray") else expected)
    rows = len(wanted)
    if found.size != wanted.size:
        agree = np.zeros(rows, bool)
    elif wanted.dtype.kind in "biuf":
        tolerance = _TOLERANCE * np.abs(np.nan_to_num(wanted.astype(float))).mean()
        agree = np.isclose(found.reshape(wanted.shape).astype(float), wanted, _TOLERANCE, tolerance, equal_nan=True)
    else:
        agree = found.reshape(wanted.shape).astype(str) == wanted.astype(str)
    if (wrong := rows - agree.reshape(rows, -1).all(axis=1).sum()) > rows // _ROWS_FOR_AN_OUTLIER:
        raise NotSupportedError(f"its export to ONNX gives other results than it does, for {wrong} of {rows} rows")
