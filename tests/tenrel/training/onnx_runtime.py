"""usage: onnx_runtime.py MODEL ROWS FEATURES

Fails unless the file is valid ONNX, and ONNX Runtime gives each of the JSON Lines its `expected` value.
"""

import json
import os
import sys
from pathlib import Path

import numpy as np
import onnx

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
import onnxruntime

TYPES = {"tensor(float)": np.float32, "tensor(double)": np.float64, "tensor(int64)": np.int64}

model, file, features = sys.argv[1:]
onnx.checker.check_model(model, full_check=True)
session = onnxruntime.InferenceSession(model)
rows = [json.loads(line) for line in Path(file).read_text().splitlines()]
columns = [[row.get(name) for row in rows] for name in features.split(", ")]

inputs = {}
for declared in session.get_inputs():
    if declared.type == "tensor(string)":
        inputs[declared.name] = np.array([["nan" if value is None else value] for value in columns.pop(0)], object)
        continue
    parts = []
    while sum(part.shape[1] for part in parts) < declared.shape[1]:
        parts.append(np.array(columns.pop(0), np.float64).reshape(len(rows), -1))
    inputs[declared.name] = np.hstack(parts).astype(TYPES[declared.type])
assert not columns

for declared, got in zip(session.get_outputs(), session.run(None, inputs), strict=True):
    values = [row["expected"] for row in rows]
    expected = np.array([value[declared.name] if isinstance(value, dict) else value for value in values])
    if got.dtype.kind == "f":
        np.testing.assert_allclose(got, expected.reshape(got.shape), rtol=1e-5, atol=1e-5)
    else:
        assert got.tolist() == expected.tolist(), declared.name
