"""Keeping autograd's arrays from harming a model that was never meant to be traced."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from autograd.tracer import Box

TO_TEXT = "__str__", "__repr__", "__format__"
MOST_HOLDERS = 10_000  # containers and objects that are looked at, the nearest first
PLAIN = {float, int, bool, str, bytes, type(None), np.float64, np.int64}


class BecameText(BaseException):
    """Not an Exception, lest the model's own handler take it for a failed simulation."""


@dataclass
class Harm:
    reason: str = ""


@contextmanager
def guarded(problem: Any) -> Iterator[Harm]:
    """End the block before a traced value becomes text, and restore the attributes if one is left there."""
    harm, (before, boxes) = Harm(), _reachable(problem)
    try:
        with _without_text(harm):
            yield harm
    except BecameText:
        pass
    finally:
        if _reachable(problem)[1] - boxes:
            harm.reason = "the model keeps a traced value in its attributes"
            for holder, contents in before:
                _put_back(holder, contents)


@contextmanager
def _without_text(harm: Harm) -> Iterator[None]:
    """Other threads may use autograd for their own ends, so only this one is stopped."""
    thread, originals = threading.get_ident(), {name: vars(Box).get(name) for name in TO_TEXT}

    def refusing(original: Any) -> Any:
        def method(box: Box, *arguments: Any) -> str:
            if threading.get_ident() != thread:
                return original(box, *arguments)
            harm.reason = "the model turns its variables into text"
            raise BecameText

        return method

    for name in TO_TEXT:
        setattr(Box, name, refusing(getattr(Box, name)))
    try:
        yield
    finally:
        for name, original in originals.items():
            if original is None:
                delattr(Box, name)
            else:
                setattr(Box, name, original)


def _reachable(problem: Any) -> tuple[list[tuple[Any, Any]], set[int]]:
    """The containers among the attributes, each with a copy of its contents; and the ids of traced values."""
    holders: list[tuple[Any, Any]] = []
    boxes, seen, queue = set(), {id(problem)}, deque([problem])
    while queue and len(holders) < MOST_HOLDERS:
        if (holder := _container(queue.popleft())) is None:
            continue
        contents = dict(holder) if isinstance(holder, dict) else list(getattr(holder, "flat", holder))
        holders.append((holder, contents))
        items = contents.values() if isinstance(contents, dict) else contents
        for item in () if set(map(type, items)) <= PLAIN else items:
            if isinstance(item, Box):
                boxes.add(id(item))
            elif type(item) not in PLAIN and id(item) not in seen:
                seen.add(id(item))
                queue.append(item)
    return holders, boxes


def _container(item: Any) -> Any:
    if isinstance(item, np.ndarray):
        return item if item.dtype == object else None
    if isinstance(item, (dict, list, tuple, set, deque)):
        return item
    if isinstance(item, (type, ModuleType, FunctionType)):
        return None
    attributes = getattr(item, "__dict__", None)
    return attributes if isinstance(attributes, dict) else None


def _put_back(holder: Any, contents: Any) -> None:
    if isinstance(holder, dict):
        for key in holder.keys() - contents.keys():
            del holder[key]
        holder.update({key: item for key, item in contents.items() if holder.get(key, holder) is not item})
        return
    now = list(getattr(holder, "flat", holder))
    if len(now) == len(contents) and all(new is old for new, old in zip(now, contents)):
        return
    if isinstance(holder, np.ndarray):
        for index, item in zip(np.ndindex(holder.shape), contents):
            holder[index] = item
    else:
        holder.clear()
        (holder.update if isinstance(holder, set) else holder.extend)(contents)
