"""A `torch.nn.Module`, through PyTorch's own exporter."""

import contextlib
import copy
import io
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tenrel._fitted import exports
from tenrel.errors import NotSupportedError, ProgrammingError

if TYPE_CHECKING:
    from tenrel._connection import Connection

_READS = {"__bool__", "__int__", "__float__", "__index__", "__array__", "item", "tolist", "numpy", "equal", "allclose"}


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
    takes_indices = any(isinstance(layer, torch.nn.Embedding | torch.nn.EmbeddingBag) for layer in module.modules())

    def tensor(rows: Any) -> Any:
        if not torch.is_tensor(rows):
            array = np.asarray(rows)[: exports.SAMPLE_ROWS]
            rows = torch.tensor(array.astype(float) if array.dtype == object or not takes_indices else array)
        rows = rows.detach().cpu()[: exports.SAMPLE_ROWS]
        # An axis of one row could be squeezed away, or taken for a constant.
        rows = torch.cat([rows, rows]) if len(rows) == 1 else rows
        return rows.to(floats) if rows.is_floating_point() else rows

    return [tensor(rows) for rows in (example if isinstance(example, tuple) else [example])]


@contextlib.contextmanager
def _evaluating(module: Any) -> Iterator[Any]:
    """On the CPU, and the module is left as it was. Not every module can be copied."""
    if any(weight.device.type != "cpu" for weight in module.parameters()):
        module = copy.deepcopy(module).cpu()
    modes = [(layer, layer.training) for layer in module.modules()]
    try:
        yield module.eval()
    finally:
        for layer, is_training in modes:
            layer.training = is_training


def _run_watched(module: Any, inputs: Sequence[Any]) -> Any:
    """An export would keep, as a constant, any value that Python has read from the rows of the example."""
    torch = sys.modules["torch"]
    of_rows = {id(each): each for each in inputs}

    def tensors_in(value: Any) -> list[Any]:
        if isinstance(value, list | tuple):
            return [tensor for item in value for tensor in tensors_in(item)]
        return [value] if isinstance(value, torch.Tensor) else []

    class Watch(torch.overrides.TorchFunctionMode):  # type: ignore[name-defined, misc]
        def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            result = function(*args, **(kwargs or {}))
            if any(id(each) in of_rows for each in tensors_in([args, list((kwargs or {}).values())])):
                name = getattr(function, "__name__", "")
                if name in _READS:
                    raise NotSupportedError(f"its Python code reads its input's values ({name}): use torch.where")
                of_rows.update((id(each), each) for each in tensors_in(args[0] if name == "__setitem__" else result))
            return result

    with torch.no_grad(), Watch():
        return module(*inputs)


def save_module(module: Any, path: Path, scratch: "Connection", example: Any, features: Sequence[str] | None) -> None:
    with _evaluating(module) as evaluating:
        _save(evaluating, path, scratch, example, features)


def _save(module: Any, path: Path, scratch: "Connection", example: Any, features: Sequence[str] | None) -> None:
    torch, onnx, exported = sys.modules["torch"], exports.library("onnx", "torch"), io.BytesIO()
    inputs = _inputs(module, example)
    if features is None and hasattr(example, "columns"):
        features = list(example.columns)
    names = ["x"] if len(inputs) == 1 else [f"x{number + 1}" for number in range(len(inputs))]
    try:
        results = _run_watched(module, inputs)
    except NotSupportedError as error:
        raise NotSupportedError(f"cannot compile the {type(module).__name__}: {error}") from None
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
