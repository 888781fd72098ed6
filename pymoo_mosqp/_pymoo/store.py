"""The log of evaluations as an SQLite file. docs/store.md describes the format."""

from __future__ import annotations

import hashlib
import json
import os
import secrets
import sqlite3
import time
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from .._matrices import Matrix, is_sparse, rows_of_entries
from .._model.shape import Shape
from .._table import Array

FORMAT = 1
APPLICATION = 0x4D535150  # "MSQP", in the file's header
MOST_COLUMNS = 1000  # of numbers, as SQLite allows 2,000 in all; any further ones are packed
SYNC_SECONDS = 1.0  # between two waits for the disk; a kill loses nothing, and a power cut so much at most
ANOTHER = "Give store= another file."
DETAILS = "outputs TEXT", "gradients TEXT", "jacobian BLOB", "positions BLOB", "rest BLOB", "point INTEGER"


@dataclass(frozen=True)
class Row:
    """One evaluation."""

    seed: int
    generation: int
    kind: str  # "design", "probe", "gradient", "hessian" or "trace"
    design: Array  # all of the user's variables, as numbers
    values: Array  # (n_rows,)
    outputs: dict[str, Any]  # the model's further ones
    keys: tuple[str, ...] | None  # the outputs that the Jacobian holds; None if it was not asked for
    jacobian: Matrix | None  # or Hessian, by the free variables
    id: int = 0


@dataclass(frozen=True)
class Plan:
    """What a generation took from outside, and needs again in order to ask for the same points."""

    seed: int
    generation: int
    evaluations: float  # that were left
    generations: float
    known: int = 0  # the last row that was given to it as a known design


class Store:
    """An open file, which no other process may write to until it is closed or dropped."""

    shape: Shape

    def __init__(self, path: str) -> None:
        self.path = path
        self._synced = time.monotonic()
        with self._explaining():
            self._database = sqlite3.connect(path, timeout=30, check_same_thread=False)
            self._close = weakref.finalize(self, self._database.close)
            self._check_header()
            self._lock: _Lock | None = _Lock.on(path)
            self._database.execute("PRAGMA journal_mode = WAL")  # so that readers never hold up a write
            self._database.execute("PRAGMA synchronous = NORMAL")

    def close(self) -> None:
        self._close()
        self._lock = None

    def _check_header(self) -> None:
        if not self._one("SELECT count(*) FROM sqlite_master"):
            return
        if self._one("PRAGMA application_id") != APPLICATION:
            raise sqlite3.DatabaseError("it holds another program's tables")
        if (found := self._one("PRAGMA user_version")) > FORMAT:
            raise ValueError(
                f"The store {self.path!r} has format {found}, and this release reads {FORMAT}. "
                "Upgrade pymoo-mosqp."
            )

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise OSError(
                f"Cannot write to the store {self.path!r}: {error}. Check that its folder exists, can be "
                "written to, and has room. What it holds is unharmed."
            ) from error
        except sqlite3.DatabaseError as error:
            raise ValueError(
                f"{self.path!r} is not a store of pymoo-mosqp, or is damaged: {error}. {ANOTHER}"
            ) from error

    def _all(self, query: str, *arguments: Any) -> list[Any]:
        with self._explaining():
            return self._database.execute(query, arguments).fetchall()

    def _one(self, query: str, *arguments: Any) -> Any:
        return next((row[0] for row in self._all(query, *arguments)), None)

    def fact(self, name: str) -> Any:
        is_begun = self._one("SELECT count(*) FROM sqlite_master")
        return json.loads((is_begun and self._one("SELECT value FROM facts WHERE name = ?", name)) or "null")

    def serve(self, shape: Shape, outline: dict[str, Any]) -> None:
        """Take on a problem, which must be the one whose evaluations the file holds, if it holds any."""
        self.shape = shape
        if (held := self.fact("problem")) == outline:
            return
        if held is not None and self.last_id():
            name = next(name for name in outline if held[name] != outline[name])
            raise ValueError(
                f"The store {self.path!r} belongs to another model, which has {name} = {held[name]}, where "
                f"this one has {outline[name]}. {ANOTHER}"
            )
        counts = shape.n_obj, len(shape.template), shape.n_ieq, shape.n_eq
        # Without a type, a column keeps a float exactly as it is.
        numbers = [f"{letter}{i}" for letter, count in zip("fxgh", counts) for i in range(count)]
        columns = ", ".join([*numbers[:MOST_COLUMNS], *DETAILS])
        with self._explaining(), self._database:
            self._database.executescript(f"""
                BEGIN;
                PRAGMA application_id = {APPLICATION};
                PRAGMA user_version = {FORMAT};
                DROP TABLE IF EXISTS evaluations;
                DROP TABLE IF EXISTS generations;
                DROP TABLE IF EXISTS facts;
                CREATE TABLE evaluations (
                    id INTEGER PRIMARY KEY, seed INTEGER, generation INTEGER, kind TEXT,
                    {columns}
                );
                CREATE INDEX by_point ON evaluations (point);
                CREATE TABLE generations (
                    seed INTEGER, generation INTEGER, evaluations REAL, generations REAL, known INTEGER,
                    after INTEGER, PRIMARY KEY (seed, generation, after)
                );
                CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT);
            """)
            self._set_facts({"problem": outline, "identity": secrets.token_hex(8)})

    # Writing

    def _set_facts(self, facts: dict[str, Any]) -> None:
        texts = [(name, json.dumps(value)) for name, value in facts.items()]
        self._database.executemany("REPLACE INTO facts VALUES (?, ?)", texts)

    def add_plan(self, plan: Plan, after: int, facts: dict[str, Any]) -> None:
        """`after` is the row that the run had last, which tells it from one that has taken another path."""
        with self._explaining(), self._database:
            self._database.execute(
                "REPLACE INTO generations VALUES (?, ?, ?, ?, ?, ?)", (*vars(plan).values(), after)
            )
            self._set_facts(facts)

    def add_rows(self, rows: Iterable[Row]) -> list[int]:
        """In one transaction. Returns their ids."""
        records = [self._record(row) for row in rows]
        query = f"INSERT INTO evaluations VALUES (NULL{', ?' * len(records[0])})"
        with self._explaining(), self._database:
            ids = [self._database.execute(query, record).lastrowid or 0 for record in records]
        if time.monotonic() > self._synced + SYNC_SECONDS:
            with suppress(OSError):  # the rows are safe, and the next write will tell of a full disk
                self._all("PRAGMA wal_checkpoint(PASSIVE)")
            self._synced = time.monotonic()
        return ids

    def disown_gradients(self, ids: Iterable[int]) -> None:
        """Keep the derivatives among these rows from being found again."""
        query = "UPDATE evaluations SET point = NULL WHERE id = ? AND (gradients != '' OR kind = 'trace')"
        with self._explaining(), self._database:
            self._database.executemany(query, [(one,) for one in ids])

    def _record(self, row: Row) -> tuple[Any, ...]:
        m = self.shape.n_obj
        numbers = np.concatenate([row.values[:m], row.design, row.values[m:]])
        arrays = {name: np.asarray(value) for name, value in row.outputs.items() if isinstance(name, str)}
        outputs = {name: value.tolist() for name, value in arrays.items() if value.dtype.kind in "biufU"}
        return (
            row.seed,
            row.generation,
            row.kind,
            *numbers[:MOST_COLUMNS].tolist(),
            json.dumps(outputs) if outputs else None,
            None if row.keys is None else "".join(row.keys),
            *_packed(row.jacobian),
            numbers[MOST_COLUMNS:].astype("<f8").tobytes() or None,
            self._digest(row.design),
        )

    def _digest(self, design: Array) -> int:
        """It covers which variables are free, as a Jacobian has their columns alone."""
        data = (design + 0.0).astype("<f8").tobytes() + self.shape.free.astype("<i8").tobytes()
        return int.from_bytes(hashlib.blake2b(data, digest_size=8).digest(), "little", signed=True)

    # Reading

    def last_id(self) -> int:
        return self._one("SELECT max(id) FROM evaluations") or 0

    def plan(self, seed: int, generation: int, after: int) -> Plan | None:
        query = "SELECT * FROM generations WHERE seed = ? AND generation = ? AND after = ?"
        return next((Plan(*found[:-1]) for found in self._all(query, seed, generation, after)), None)

    def rows_at(self, design: Array) -> list[Row]:
        """The evaluations of one point, the earliest first."""
        rows = map(
            self._row,
            self._all("SELECT * FROM evaluations WHERE point = ? ORDER BY id", self._digest(design)),
        )
        return [row for row in rows if np.array_equal(row.design, design)]

    def designs(self, after: int, until: int, but_for: set[int]) -> list[Row]:
        """The rows in a range of ids that are no probes, without their Jacobians."""
        ids = self._all(
            "SELECT id FROM evaluations WHERE id > ? AND id <= ? AND kind = 'design'", after, until
        )
        query = "SELECT * FROM evaluations WHERE id = ?"
        wanted = (one for (one,) in ids if one not in but_for)
        return [self._row(self._all(query, one)[0], with_jacobian=False) for one in wanted]

    def _row(self, record: tuple[Any, ...], *, with_jacobian: bool = True) -> Row:
        number, seed, generation, kind, *columns, outputs, gradients, jacobian, positions, rest, _ = record
        numbers = np.concatenate([np.array(columns, dtype=float), np.frombuffer(rest or b"", "<f8")])
        F, design, constraints = np.split(numbers, np.cumsum([self.shape.n_obj, len(self.shape.template)]))
        keys = None if gradients is None else tuple(gradients)
        matrix = None
        if keys and jacobian is not None and with_jacobian:
            height = self.shape.n_var if kind == "hessian" else len(self.shape.rows_of(keys))
            matrix = _unpacked(jacobian, positions, (height, self.shape.n_var))
        further = {name: np.array(value)[()] for name, value in json.loads(outputs or "{}").items()}
        return Row(
            seed, generation, kind, design, np.concatenate([F, constraints]), further, keys, matrix, number
        )


def _packed(matrix: Matrix | None) -> tuple[bytes | None, bytes | None]:
    """The entries row by row, and for a sparse matrix their places in that order."""
    if matrix is None:
        return None, None
    if not is_sparse(matrix):
        return matrix.astype("<f8").tobytes(), None
    positions = rows_of_entries(matrix) * matrix.shape[1] + matrix.indices
    return matrix.data.astype("<f8").tobytes(), positions.astype("<i8").tobytes()


def _unpacked(entries: bytes, positions: bytes | None, size: tuple[int, int]) -> Matrix:
    data = np.frombuffer(entries, "<f8").copy()
    if positions is None:
        return data.reshape(size)
    rows, columns = np.divmod(np.frombuffer(positions, "<i8"), size[1])
    starts = np.searchsorted(rows, np.arange(size[0] + 1))
    return sparse.csr_array((data, columns.astype(np.intc), starts.astype(np.intc)), size)


class _Lock:
    """One process's hold on a store: a transaction on an empty file beside it, which a kill ends too."""

    _held: ClassVar[weakref.WeakValueDictionary[tuple[int, str], _Lock]] = weakref.WeakValueDictionary()

    @classmethod
    def on(cls, path: str) -> _Lock:
        """The runs of one process share it, as a notebook may still hold the one that it has given up."""
        key = os.getpid(), path
        return cls._held.get(key) or cls._held.setdefault(key, cls(path))

    def __init__(self, path: str) -> None:
        database = sqlite3.connect(f"{path}-lock", timeout=0, check_same_thread=False)
        try:
            database.execute("PRAGMA journal_mode = OFF")
            database.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            database.close()
            if "locked" not in str(error):
                raise
            raise BlockingIOError(
                f"Another process is using the store {path!r}. Let it end, or give store= another file."
            ) from None
        weakref.finalize(self, _release, database, f"{path}-lock", os.getpid())


def _release(database: sqlite3.Connection, path: str, holder: int) -> None:
    if os.getpid() == holder:  # and not a worker that it has forked
        database.close()
        with suppress(OSError):
            os.remove(path)
