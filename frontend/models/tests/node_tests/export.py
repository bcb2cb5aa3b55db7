"""Writes the node tests of the `onnx` package as cases for the Rust tests: see models/cases.rs.

usage: python export.py FOLDER

A node test has no batch axis, and passes shapes, axes and the like as inputs. Here those inputs become constants,
and the whole of each other input is the one row of a batch. No test is left out.
"""

import json
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from onnx.backend.test.loader import load_model_tests

# The inputs of each operator that must not depend on the data.
CONSTANT_INPUTS = {
    "BatchNormalization": [1, 4],
    "ConstantOfShape": [0],
    "CumSum": [1],
    "Dropout": [1, 2],
    "Expand": [1],
    "If": [0],
    "OneHot": [1],
    "Pad": [1, 3],
    "Range": [0, 1, 2],
    "Reshape": [1],
    "Resize": [1, 2, 3],
    "SequenceAt": [1],
    "Slice": [1, 2, 3, 4],
    "Split": [1],
    "SplitToSequence": [1],
    "Squeeze": [1],
    "Tile": [1],
    "TopK": [1],
    "Trilu": [1],
    "Unsqueeze": [1],
    "Upsample": [1],
}
SQL_TYPES = {"bool": "BOOLEAN", "float64": "DOUBLE"}


def all_nodes(graph: onnx.GraphProto) -> Iterator[onnx.NodeProto]:
    for node in graph.node:
        yield node
        for attribute in node.attribute:
            yield from all_nodes(attribute.g)


def constant_names(graph: onnx.GraphProto) -> set[str]:
    names: set[str] = set()
    nodes, count = list(all_nodes(graph)), -1
    while count < len(names):
        count = len(names)
        for node in reversed(nodes):
            numbers = [1] if node.op_type.startswith("Reduce") else CONSTANT_INPUTS.get(node.op_type, [])
            names.update(name for number, name in enumerate(node.input) if number in numbers)
            if node.op_type not in ("Shape", "Size") and names.intersection(filter(None, node.output)):
                names.update(node.input, (info.name for branch in node.attribute for info in branch.g.output))
    return names


def type_name(info: onnx.ValueInfoProto) -> str:
    kind = str(info.type.WhichOneof("value"))
    return str(TensorProto.DataType.Name(info.type.tensor_type.elem_type)) if kind == "tensor_type" else kind


def array(value: Any) -> Any:
    return numpy_helper.to_array(value) if isinstance(value, TensorProto) else np.asarray(value)


def column(values: Any) -> dict[str, Any]:
    whole = values.dtype.kind in "iu"
    sql_type = (
        "VARCHAR" if values.dtype.kind in "OU" else SQL_TYPES.get(values.dtype.name, "BIGINT" if whole else "FLOAT")
    )
    if sql_type in ("BOOLEAN", "FLOAT"):
        values = values.astype(int if sql_type == "BOOLEAN" else np.float32)
    return {"type": sql_type, "shape": values.shape, "rows": [" ".join(map(str, values.ravel()))]}


def as_one_row(graph: onnx.GraphProto, values: list[Any]) -> list[Any]:
    """Changes the inputs of the graph, and returns the values of those that it has then."""
    constants, inputs, row = constant_names(graph), list(graph.input), []
    del graph.input[:]
    for info, value in zip(inputs, values, strict=True):
        name, element = info.name, info.type.tensor_type.elem_type
        if name in constants or value.size == 0:
            graph.initializer.append(numpy_helper.from_array(value, name))
            continue
        graph.input.append(helper.make_tensor_value_info(f"{name} row", element, [1, *value.shape]))
        graph.initializer.append(numpy_helper.from_array(np.array(value.shape, np.int64), f"{name} shape"))
        graph.node.insert(0, helper.make_node("Reshape", [f"{name} row", f"{name} shape"], [name]))
        row.append(value)
    if not row:
        graph.input.append(helper.make_tensor_value_info("unused", TensorProto.FLOAT, [1, 1]))
    return row or [np.zeros(1, np.float32)]


def export(test: Any, folder: Path) -> dict[str, Any]:
    graph = test.model.graph
    types = {type_name(info) for info in [*graph.input, *graph.output]}
    operators = {node.op_type for node in all_nodes(graph)}
    case = {"name": test.name, "operators": sorted(operators), "types": sorted(types), "inputs": [], "outputs": []}
    if all(name.isupper() for name in types):
        inputs, outputs = ([array(value) for value in values] for values in test.data_sets[0])
        case["has_empty_tensor"] = any(value.size == 0 for value in [*inputs, *outputs])
        case["inputs"] = [column(value) for value in as_one_row(graph, inputs)]
        case["outputs"] = [column(value) | {"is_half": value.dtype == np.float16} for value in outputs]
        # The package's own runner allows BFLOAT16 this much.
        case["relative"] = max(test.rtol, 2**-6) if "BFLOAT16" in types else test.rtol
        case["absolute"] = test.atol
    onnx.save(test.model, folder / f"{test.name}.onnx")
    return case


def main() -> None:
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    cases = [export(test, folder) for test in load_model_tests(kind="node")]
    standard = {schema.name for schema in onnx.defs.get_all_schemas() if not schema.domain}
    (folder / "operators.txt").write_text("\n".join(sorted(standard)))
    (folder / "cases.json").write_text(json.dumps(cases))


if __name__ == "__main__":
    main()
