"""Seeded facts for the programs of bench/datalog."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bench.flights import made_once

Facts = dict[str, NDArray[np.int64]]


def closure(rng: np.random.Generator) -> Facts:
    return {"edge": rng.integers(2_800, size=(5_600, 2))}


def sparse_closure(rng: np.random.Generator) -> Facts:
    """Many small components whose ids are scattered, so that no two tuples are neighbours."""
    edges = 100 * rng.integers(800, size=(160_000, 1)) + rng.integers(100, size=(160_000, 2))
    return {"edge": rng.choice(2**31, 80_000, replace=False)[edges]}


def generation(rng: np.random.Generator) -> Facts:
    children = np.arange(1, 7_000)
    return {"parent": np.column_stack([rng.integers(children), children])}


def andersen(rng: np.random.Generator) -> Facts:
    """Pointers stay inside modules of 200 variables."""
    counts = {"address": 16_000, "assign": 32_000, "load": 7_000, "store": 7_000}
    return {
        name: 200 * rng.integers(200, size=(count, 1)) + rng.integers(200, size=(count, 2))
        for name, count in counts.items()
    }


def contexts(rng: np.random.Generator) -> Facts:
    """Functions of 20 variables call each other inside modules of 25 functions."""
    functions, variables, module = 10_000, 20, 25

    def inside(each: int, columns: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        owner = np.repeat(np.arange(functions), each)
        return owner, variables * owner[:, None] + rng.integers(1, variables, size=(len(owner), columns))

    owner, allocated = inside(4, 1)
    caller, passed = inside(3, 3)
    callee = caller // module * module + rng.integers(module, size=len(caller))
    sites, code = np.arange(len(caller)), len(owner) + np.arange(functions)
    pointer = variables * functions + sites
    (_, read), (_, write), (_, ends) = inside(3, 2), inside(3, 2), inside(1, 2)
    return {
        "allocate": np.vstack(
            [
                np.column_stack([allocated, np.arange(len(owner)), owner]),
                np.column_stack([pointer, code[callee], caller]),
            ]
        ),
        "copy": inside(14, 2)[1],
        "read": np.column_stack([read, rng.integers(4, size=len(read))]),
        "write": np.column_stack([write[:, 0], rng.integers(4, size=len(write)), write[:, 1]]),
        "call": np.column_stack([sites, pointer, passed[:, :2]]),
        "code": np.column_stack([code, np.arange(functions)]),
        "signature": np.column_stack([np.arange(functions), ends]),
        "entry": np.arange(0, functions, module)[:, None],
    }


def distances(rng: np.random.Generator) -> Facts:
    roads = np.column_stack([rng.integers(20_000, size=(100_000, 2)), rng.integers(1, 100, size=100_000)])
    return {"road": roads, "source": np.arange(50)[:, None]}


def triangles(rng: np.random.Generator) -> Facts:
    """A node's share of the links falls with a power of its rank."""
    nodes = 200_000
    return {"link": rng.permutation(nodes)[(nodes * rng.random((1_000_000, 2)) ** 3).astype(np.int64)]}


def flip(_: np.random.Generator) -> Facts:
    base = 2**20
    return {
        "early": base + np.arange(100_000)[:, None],
        "first": base + np.arange(10)[:, None],
        "burst": 2 * base + np.arange(4_000_000)[:, None],
    }


def folder(make: Callable[[np.random.Generator], Facts]) -> Path:
    def save(path: Path) -> None:
        path.mkdir()
        for name, rows in make(np.random.default_rng(1)).items():
            np.savetxt(path / f"{name}.facts", np.unique(rows, axis=0), fmt="%d", delimiter="\t")

    return made_once(f"facts-{make.__name__}", save)
