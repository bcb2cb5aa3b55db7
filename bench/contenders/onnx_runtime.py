"""ONNX Runtime, which scores the network for every peer."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import onnxruntime
from numpy.typing import NDArray

VERSION = f"ONNX Runtime {onnxruntime.__version__}"


@cache
def predictor(model: Path) -> Callable[[NDArray[np.float32]], NDArray[np.float32]]:
    """One session a process. It runs on the caller's thread, since the query engine supplies the parallelism."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(model, options)
    name = session.get_inputs()[0].name
    return lambda features: session.run(None, {name: features})[0].ravel()
