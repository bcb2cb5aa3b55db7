"""What a query engine needs of a library that scores."""

from collections.abc import Callable
from typing import Any, NamedTuple

from numpy.typing import NDArray

# Smaller batches pay more for each call, and larger ones outgrow the cache.
BATCH_ROWS = 8192


class Predictor(NamedTuple):
    """Runs on the caller's thread, since the query engine supplies the parallelism."""

    predict: Callable[[NDArray[Any]], NDArray[Any]]
    takes_doubles: bool = False
