"""The store as an SQLite file. docs/store.md describes the format.

No connection outlives a call. So the store is one file while the model runs, and may be copied then.
"""

from __future__ import annotations

import json
import os
import secrets
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import astuple, dataclass
from typing import Any, NamedTuple

from .._base.table import Array, batches, joined
from .._model.shape import Shape
from .rows import KINDS, Record, StoredRows, as_rows, columns, point_digests

FORMAT = 2  # kept as the file's user_version
APPLICATION_ID = 0x4D535150  # "MSQP", in the file's header
SYNCHRONOUS = "NORMAL"  # a write waits for the disk once, as its connection closes
BUSY_SECONDS = 30  # to wait for another program that writes to the file
MAX_QUERY_ARGUMENTS = 900  # older versions of SQLite allow 999
FLOATS_PER_READ = 2**18  # when all rows are read, they come in parts of about this size
USE_ANOTHER_FILE = "Give store= another file."
# Only a store that has such rows has this table.
CREATE_ROUNDS = "CREATE TABLE IF NOT EXISTS rounds (seed INTEGER, after INTEGER, PRIMARY KEY (seed, after))"


@dataclass(frozen=True)
class GenerationPlan:
    """The budget and the stored designs with which a generation began: a row of the table `generations`.

    A replay of the generation needs the same again, in order to ask for the same points.
    """

    seed: int
    generation: int
    evaluations: float  # that were left
    generations: float  # that were left
    known: int  # the id up to which the store's designs had been offered to it
    after: int  # the id of the run's last row before it; a run that has taken another path has another


class Round(NamedTuple):
    """A moment at which a run went on while points were still out: a row of the table `rounds`.

    Its next requests depended on which values it had by then, so a replay must give it just those.
    """

    seed: int
    after: int  # the id of the run's last row at that moment


@contextmanager
def _explaining_errors(path: str) -> Iterator[None]:
    """Turn the errors of SQLite into ones that name their cause, and say what to do."""
    try:
        yield
    except sqlite3.OperationalError as error:
        raise cannot_write(path, error) from error
    except sqlite3.DatabaseError as error:
        raise ValueError(
            f"{path!r} is not a store of pymoo-mosqp, or is damaged: {error}. {USE_ANOTHER_FILE}"
        ) from error


def cannot_write(path: str, cause: Exception) -> OSError:
    return OSError(
        f"Cannot write to the store {path!r}: {cause}. Check that its folder exists, can be written to, and "
        "has room. What it holds is unharmed."
    )


@contextmanager
def _connected(path: str) -> Iterator[sqlite3.Connection]:
    with (
        _explaining_errors(path),
        closing(sqlite3.connect(path, timeout=BUSY_SECONDS, isolation_level=None)) as database,
    ):
        yield database


def facts_of(path: str) -> dict[str, Any]:
    """The store's table `facts`, which is empty if there is no store yet.

    Raises a ValueError if the file is something else, or has a newer format.
    """
    if not os.path.exists(path):
        return {}
    with _connected(path) as database:
        if not _scalar(database, "SELECT count(*) FROM sqlite_master"):
            return {}
        if _scalar(database, "PRAGMA application_id") != APPLICATION_ID:
            raise sqlite3.DatabaseError("it holds another program's tables")
        file_format = _scalar(database, "PRAGMA user_version")
        if file_format > FORMAT:
            raise ValueError(
                f"The store {path!r} has format {file_format}, and this release reads 1 to {FORMAT}. "
                "Upgrade pymoo-mosqp."
            )
        return {name: json.loads(text) for name, text in database.execute("SELECT name, value FROM facts")}


class Database:
    """The file, for the one run that holds its lock. So what this object has read from it stays true."""

    def __init__(self, path: str, shape: Shape, outline: dict[str, Any]) -> None:
        """Open or create the store of a problem whose sizes and variables are `outline`.

        Raises a ValueError if the file holds evaluations of a problem with another outline.
        """
        self.path = path
        self.shape = shape
        self.tolerances: Callable[[Array], Array] | None = None  # gives those of an adapter's G at designs
        self.facts = facts_of(path)

        with _connected(path) as database:
            self.last_id = _last_id(database) if self.facts else 0
            is_same_problem = self.facts.get("problem") == outline
            if self.last_id and not is_same_problem:
                raise _another_outline(path, self.facts["problem"], outline)

            database.execute("PRAGMA journal_mode = WAL")  # so that readers never hold up a write
            # An empty write, so that a read-only file fails before the model runs.
            database.executescript("BEGIN IMMEDIATE; ROLLBACK")
            if not is_same_problem:
                self._create(database, outline)

    def _create(self, database: sqlite3.Connection, outline: dict[str, Any]) -> None:
        database.executescript(f"""
            BEGIN;
            PRAGMA application_id = {APPLICATION_ID};
            PRAGMA user_version = {FORMAT};
            DROP TABLE IF EXISTS evaluations;
            DROP TABLE IF EXISTS checks;
            DROP TABLE IF EXISTS generations;
            DROP TABLE IF EXISTS facts;
            CREATE TABLE evaluations ({columns(self.shape)});
            CREATE INDEX by_point ON evaluations (point);
            CREATE TABLE checks ({columns(self.shape)});
            CREATE TABLE generations (
                seed INTEGER, generation INTEGER, evaluations REAL, generations REAL, known INTEGER,
                after INTEGER, PRIMARY KEY (seed, generation, after)
            );
            CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT);
        """)
        self.facts = {"problem": outline, "identity": secrets.token_hex(8)}
        _set_facts(database, self.facts)
        database.execute("COMMIT")

    # Writing

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        """A connection for one write.

        A file of format 1 is upgraded here and not when it is opened, so one that is refused stays as it is.
        """
        with _connected(self.path) as database:
            database.execute(f"PRAGMA synchronous = {SYNCHRONOUS}")
            database.execute("BEGIN IMMEDIATE")
            if _has_format_1(database):
                database.execute("ALTER TABLE evaluations ADD COLUMN model TEXT")
                database.execute(f"CREATE TABLE checks ({columns(self.shape)})")
                database.execute(f"PRAGMA user_version = {FORMAT}")
            yield database
            database.execute("COMMIT")

    def add(self, records: list[Record], plans: Iterable[GenerationPlan], rounds: list[Round]) -> range:
        """Write new evaluations, with the plans and rounds that led to them. Returns the evaluations' ids."""
        with self._transaction() as database:
            previous_id = _last_id(database)
            _insert(database, "evaluations", records)
            database.executemany("REPLACE INTO generations VALUES (?, ?, ?, ?, ?, ?)", map(astuple, plans))
            if rounds:
                database.execute(CREATE_ROUNDS)
                database.executemany("REPLACE INTO rounds VALUES (?, ?)", rounds)
        self.last_id = previous_id + len(records)
        return range(previous_id + 1, self.last_id + 1)

    def add_checks(self, records: list[Record], facts: Mapping[str, Any]) -> None:
        """Write stored designs that have been evaluated again, and what has been learnt from them."""
        with self._transaction() as database:
            _insert(database, "checks", records)
            _set_facts(database, facts)
        self.facts |= facts

    def invalidate_gradients(self, ids: Iterable[int]) -> None:
        """Keep those of these rows that hold derivatives from being found again, by erasing their digests."""
        query = "UPDATE evaluations SET point = NULL WHERE id = ? AND (gradients != '' OR kind = 'trace')"
        with self._transaction() as database:
            database.executemany(query, [(row_id,) for row_id in ids])

    def shrink(self, max_bytes: int) -> None:
        """Drop the oldest rows until the others fit, and designs last. New rows reuse the room."""
        delete_a_quarter = """
            DELETE FROM evaluations WHERE id IN (
                SELECT id FROM evaluations ORDER BY kind = 'design', id
                LIMIT (SELECT count(*) / 4 + 1 FROM evaluations)
            )
        """
        if os.path.getsize(self.path) <= max_bytes:
            return
        with self._transaction() as database:
            while _bytes_in_use(database) > max_bytes:
                n_deleted = database.execute(delete_a_quarter).rowcount
                if not n_deleted:
                    break

    # Reading

    def plan(self, seed: int, generation: int, after: int) -> GenerationPlan | None:
        """The plan of a generation that began after the row with the id `after`, if there is one."""
        query = "SELECT * FROM generations WHERE seed = ? AND generation = ? AND after = ?"
        with _connected(self.path) as database:
            found = database.execute(query, (seed, generation, after)).fetchone()
        return None if found is None else GenerationPlan(*found)

    def end_of_round(self, seed: int, row_id: int) -> int | None:
        """The last row that this seed's run took in together with that one, if points stayed out."""
        with _connected(self.path) as database:
            if not _scalar(database, "SELECT count(*) FROM sqlite_master WHERE name = 'rounds'"):
                return None
            query = "SELECT min(after) FROM rounds WHERE seed = ? AND after >= ?"
            return database.execute(query, (seed, row_id)).fetchone()[0]

    def rows_at(self, designs: Array) -> StoredRows:
        """The evaluations of these designs, the earliest first. A digest may also match another design."""
        digests = list(set(point_digests(self.shape, designs)))
        records: list[Record] = []
        with _connected(self.path) as database:
            for part in batches(len(digests), 1, MAX_QUERY_ARGUMENTS):
                placeholders = ", ".join("?" * len(digests[part]))
                records += _select(database, f"point IN ({placeholders})", digests[part])
        return self._upgraded(as_rows(self.shape, records))

    def rows(self, after: int, until: int, kinds: Iterable[str] = KINDS.values()) -> Iterator[StoredRows]:
        """The rows of these kinds with after < id <= until, a few thousand at a time."""
        quoted_kinds = ", ".join(map(repr, kinds))
        condition = f"id > ? AND id <= ? AND kind IN ({quoted_kinds})"
        floats_per_row = len(self.shape.template) + self.shape.n_rows
        rows_per_read = max(1, FLOATS_PER_READ // floats_per_row)

        with _connected(self.path) as database:
            cursor = _select(database, condition, [after, until])
            while True:
                records = cursor.fetchmany(rows_per_read)
                if not records:
                    return
                yield self._upgraded(as_rows(self.shape, records))

    def designs(self, after: int, until: int) -> StoredRows:
        """The candidates for the front with after < id <= until."""
        no_rows = as_rows(self.shape, [])
        return joined([no_rows, *self.rows(after, until, ["design"])])

    def checks(self) -> StoredRows:
        """The designs that have been evaluated again. Each gets the id 0, as no run has counted it."""
        with _connected(self.path) as database:
            if _has_format_1(database):
                return as_rows(self.shape, [])
            records = database.execute("SELECT * FROM checks ORDER BY id").fetchall()
        return as_rows(self.shape, [(0, *record[1:]) for record in records])

    def _upgraded(self, rows: StoredRows) -> StoredRows:
        """The rows, with the tolerance taken off an adapter's G in those of format 1 too."""
        if self.tolerances is not None:
            are_old = rows.models == ""
            rows.values[are_old, self.shape.columns["G"]] -= self.tolerances(rows.X[are_old])
        return rows


def _select(database: sqlite3.Connection, condition: str, arguments: list[int]) -> sqlite3.Cursor:
    """The evaluations that meet a condition, in order. Format 1 lacks the column `model`, which gets NULL."""
    selection = "*, NULL" if _has_format_1(database) else "*"
    return database.execute(f"SELECT {selection} FROM evaluations WHERE {condition} ORDER BY id", arguments)


def _scalar(database: sqlite3.Connection, query: str) -> Any:
    """The single value that a query returns."""
    return database.execute(query).fetchone()[0]


def _last_id(database: sqlite3.Connection) -> int:
    return _scalar(database, "SELECT max(id) FROM evaluations") or 0


def _has_format_1(database: sqlite3.Connection) -> bool:
    return _scalar(database, "PRAGMA user_version") == 1


def _bytes_in_use(database: sqlite3.Connection) -> int:
    pages = _scalar(database, "PRAGMA page_count") - _scalar(database, "PRAGMA freelist_count")
    return pages * _scalar(database, "PRAGMA page_size")


def _insert(database: sqlite3.Connection, table: str, records: list[Record]) -> None:
    """Append the records. SQLite gives each the next id."""
    if records:
        placeholders = ", ".join("?" * len(records[0]))
        database.executemany(f"INSERT INTO {table} VALUES (NULL, {placeholders})", records)


def _set_facts(database: sqlite3.Connection, facts: Mapping[str, Any]) -> None:
    texts = [(name, json.dumps(value)) for name, value in facts.items()]
    database.executemany("REPLACE INTO facts VALUES (?, ?)", texts)


def _another_outline(path: str, stored: Mapping[str, Any], outline: Mapping[str, Any]) -> ValueError:
    name = next(name for name in outline if stored[name] != outline[name])
    return ValueError(
        f"The store {path!r} belongs to another model, which has {name} = {stored[name]}, where this one "
        f"has {outline[name]}. {USE_ANOTHER_FILE}"
    )
