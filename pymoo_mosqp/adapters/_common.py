"""What the adapters share: importing a tool, naming an array's elements, and the size of a useful Hessian."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import numpy as np

DENSE_VARIABLES = 550  # a dense Hessian of more costs more time than the quasi-Newton steps that it saves
ROW_ENTRIES = 100  # in the mean; a Hessian with fewer is sparse enough at any size


def tool(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This adapter needs {module.partition('.')[0]}. "
            f'Install it with `pip install "pymoo-mosqp[{extra}]"`.'
        ) from error


def element_names(name: str, shape: tuple[int, ...], order: Any = "C") -> list[str]:
    """`name[i,j]` for each element, in that order. A scalar keeps its name, and axes of length 1 vanish."""
    shape = tuple(length for length in shape if length != 1)
    if not shape:
        return [name]
    indices = np.unravel_index(np.arange(np.prod(shape, dtype=int)), shape, order=order)
    return [f"{name}[{','.join(map(str, index))}]" for index in zip(*indices)]


def most_hessian_entries(n_var: int) -> int:
    return max(DENSE_VARIABLES**2, ROW_ENTRIES * n_var)
