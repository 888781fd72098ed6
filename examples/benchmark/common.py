"""What the parts of the benchmark share: their seeds, and a pool with a process for each core."""

from collections.abc import Callable, Iterable
from multiprocessing import get_context
from typing import Any

SEEDS = 401, 402, 403  # the method was developed on others
MIN_POOL_CASES = 5  # fewer are not worth new processes


def in_parallel(function: Callable[..., Any], cases: Iterable[tuple[Any, ...]]) -> list[Any]:
    """The function's result for each tuple of arguments."""
    cases = list(cases)
    if len(cases) < MIN_POOL_CASES:
        return [function(*case) for case in cases]
    with get_context("spawn").Pool() as pool:
        return pool.starmap(function, cases, chunksize=1)
