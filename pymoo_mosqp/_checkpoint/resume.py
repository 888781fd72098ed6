"""The solver's private state, sealed so that only the solver that wrote it ever opens it."""

from __future__ import annotations

import hashlib
import io
import pickle
import zlib
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

Record = dict[str, Any]


def _digest() -> str:
    """A digest of the package's version and code. Unlike a number, nobody can forget to raise it."""
    digest = hashlib.sha256()
    with suppress(metadata.PackageNotFoundError):
        digest.update(metadata.version("pymoo-mosqp").encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_text(encoding="utf-8").encode())
    return digest.hexdigest()


ENGINE = _digest()  # on import, as the files may be upgraded while a long run goes on


def seal(state: Any) -> Record:
    """A pickle within the pickle, so that the outer one opens where these classes no longer exist.

    Arrays stay outside, where the entries of a history share them.
    """
    arrays: dict[int, tuple[int, np.ndarray]] = {}

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if type(value) is not np.ndarray or value.dtype.hasobject:
                return None
            return arrays.setdefault(id(value), (len(arrays), value))[0]

    file = io.BytesIO()
    Pickler(file, protocol=4).dump(state)
    outside = [array for _, array in arrays.values()]
    return {"engine": ENGINE, "state": zlib.compress(file.getvalue(), 1), "arrays": outside}


def unseal(sealed: Record | None) -> Any:
    """The state, or None if another solver wrote it."""
    if sealed is None or sealed["engine"] != ENGINE:
        return None
    arrays = sealed["arrays"]

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> np.ndarray:
            return arrays[index]

    return Unpickler(io.BytesIO(zlib.decompress(sealed["state"]))).load()
