"""A `torch.nn.Module`, through PyTorch's own exporter."""

import copy
import io
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tenrel._fitted import exports
from tenrel.errors import NotSupportedError, ProgrammingError

if TYPE_CHECKING:
    from tenrel._connection import Connection


def _inputs(module: Any, example: Any) -> list[Any]:
    """Each with a first axis of rows. Without an example, the first layer tells the width."""
    torch = sys.modules["torch"]
    floats = next((weight.dtype for weight in module.parameters() if weight.is_floating_point()), torch.float32)
    if example is None:
        first = next((layer for layer in module.modules() if list(layer.parameters(recurse=False))), None)
        widths = (
            getattr(first, "in_features", None),
            getattr(first, "num_features", None),
            *getattr(first, "normalized_shape", ()),
        )
        if not any(widths):
            raise ProgrammingError(
                f"the input of the {type(module).__name__} cannot be guessed: give a few rows as `example`"
            )
        example = np.random.default_rng(0).normal(size=(exports.SAMPLE_ROWS, next(filter(None, widths))))
    tensors = [
        each.detach().cpu() if torch.is_tensor(each) else torch.tensor(np.asarray(each))
        for each in (example if isinstance(example, tuple) else [example])
    ]
    return [
        each[: exports.SAMPLE_ROWS].to(floats) if each.is_floating_point() else each[: exports.SAMPLE_ROWS]
        for each in tensors
    ]


def save_module(module: Any, path: Path, scratch: "Connection", example: Any, features: Sequence[str] | None) -> None:
    torch, onnx = sys.modules["torch"], exports.library("onnx", "torch")
    module, exported = copy.deepcopy(module).cpu().eval(), io.BytesIO()
    inputs = _inputs(module, example)
    if features is None and hasattr(example, "columns"):
        features = list(example.columns)
    names = ["x"] if len(inputs) == 1 else [f"x{number + 1}" for number in range(len(inputs))]
    try:
        with torch.no_grad():
            results = module(*inputs)
    except Exception as error:
        raise ProgrammingError(
            f"the {type(module).__name__} fails on the example, so give one that it takes: {error}"
        ) from error
    try:
        with warnings.catch_warnings(action="ignore"):
            rows = {name: {0: "rows"} for name in names}
            torch.onnx.export(module, tuple(inputs), exported, input_names=names, dynamic_axes=rows, dynamo=False)
        exports.write(onnx.load_from_string(exported.getvalue()), path, features)
        found = exports.outputs(scratch, path, dict(zip(names, inputs, strict=True)))
        listed = [results] if torch.is_tensor(results) else results.values() if isinstance(results, dict) else results
        for output, result in zip(found, listed, strict=True):
            exports.check(output, result.numpy())
    except Exception as error:
        raise NotSupportedError(f"cannot compile the {type(module).__name__}: {error}") from error
