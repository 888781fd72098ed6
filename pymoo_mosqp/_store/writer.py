"""Writing a run's evaluations to its store."""

from __future__ import annotations

import math
import secrets
import time
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from .._model.batch import Batch
from .._model.shape import Shape
from .._problem.variables import describe_variables
from .database import Database, GenerationPlan, Round
from .fingerprint import DIGEST_LENGTH, ModelFingerprint, fingerprint
from .lock import StoreLock, take_store
from .rows import Record, as_records

SIZE_ATTRIBUTES = ("n_var", "n_obj", "n_ieq_constr", "n_eq_constr")  # of a pymoo problem


@dataclass(frozen=True)
class RunSignature:
    """What identifies the writer of a row: the run, and the fingerprints of its model."""

    shape: Shape
    outline: dict[str, Any]  # the problem's sizes and variables, with which a store must agree
    seed: int
    run: str  # a random name, which the run's copies and checkpoints share
    model: str = ""  # the fingerprint of the problem; empty until it has been taken
    derivatives: str = ""  # that of the problem together with the `gradient=` and `hessian=` functions

    @classmethod
    def of(cls, problem: Any, shape: Shape, seed: int) -> RunSignature:
        """The signature of a new run. It has no fingerprints yet, as they take time."""
        sizes = {name: int(getattr(problem, name)) for name in SIZE_ATTRIBUTES}
        outline = {**sizes, "vars": describe_variables(problem)}
        return cls(shape, outline, seed, run=secrets.token_hex(8))

    def with_fingerprints(self, taken: list[ModelFingerprint]) -> RunSignature:
        """The signature with the fingerprints that `fingerprints_of` has taken."""
        model, *functions = (part.digest for part in taken)
        derivatives = fingerprint((model, *functions))[:DIGEST_LENGTH] if functions else model
        return replace(self, model=model, derivatives=derivatives)

    @property
    def facts(self) -> dict[str, Any]:
        """What a store remembers of the last run that has used it."""
        bounds = fingerprint((self.shape.lower, self.shape.upper, self.shape.template))[:DIGEST_LENGTH]
        return {
            "seed": self.seed,
            "run": self.run,
            "models": [self.model, self.derivatives],
            "bounds": bounds,
        }

    def records(self, batch: Batch, generation: int) -> Iterator[Record]:
        """The batch as records of the file, each with the fingerprint of what has computed it."""
        model = self.derivatives if batch.kind.is_function else self.model
        return as_records(self.shape, batch, seed=self.seed, generation=generation, model=model)


def fingerprints_of(algorithm: Any, max_bytes: float = math.inf) -> list[ModelFingerprint]:
    """The fingerprint of the problem, followed by those of any `gradient=` and `hessian=` functions."""
    functions = [option for option in (algorithm.gradient, algorithm.hessian) if callable(option)]
    return [ModelFingerprint(part, max_bytes) for part in (algorithm.problem, *functions)]


@dataclass(frozen=True)
class PendingEntry:
    """Something that waits to be written: a batch of evaluations, a generation's plan, or a round's end."""

    generation: int
    batch: Batch | None
    plan: GenerationPlan | None = None
    round: Round | None = None


@dataclass
class StoreWriter:
    """The writer of one run's evaluations. What it cannot write stays in memory for the next try.

    The fields are plain data, which copies and checkpoints keep. A copy opens the store anew.
    """

    signature: RunSignature
    path: str | None  # of the store
    unsaved: deque[PendingEntry] = field(default_factory=deque)
    used: set[int] = field(default_factory=set)  # the ids of the rows that this run has written or replayed
    last: int = 0  # the highest of those ids
    model_seconds: float = 0.0  # for which the model has run, in calls that have ended
    running_since: float | None = None  # the time at which the model's current call began

    def __post_init__(self) -> None:
        self._lock: StoreLock | None = None
        self._store: Database | None = None

    def copy(self) -> StoreWriter:
        """A copy for a history or a checkpoint. It opens the store only when it needs it."""
        return replace(self, unsaved=deque(self.unsaved), used=set(self.used))

    @property
    def is_open(self) -> bool:
        return self._store is not None

    def open(self) -> Database:
        """The store. Raises a BlockingIOError if another run has it."""
        assert self.path is not None
        path = self.path
        signature = self.signature

        def opened_store() -> Database:
            return self._store or Database(path, signature.shape, signature.outline)

        lock = self._lock or take_store(path, signature.run)
        self._store = lock.use(signature.run, opened_store)
        self._lock = lock
        return self._store

    def close(self) -> None:
        """Let go of the store.

        A run that has lost its store to a newer one keeps its reference to the lock. So its next `open`
        fails, instead of taking the store back.
        """
        self._store = None
        if self._lock is not None and self._lock.holder == self.signature.run:
            self._lock = None

    # The model's time

    def start_model(self) -> None:
        self.running_since = time.time()

    def stop_model(self) -> None:
        self.model_seconds = self.seconds_in_model()
        self.running_since = None

    def seconds_in_model(self) -> float:
        """For how long the model has run, including a call that is under way."""
        if self.running_since is None:
            return self.model_seconds
        return self.model_seconds + (time.time() - self.running_since)

    # Writing

    def writes_each_value(self) -> bool:
        """Whether a value that has arrived should be written before the next one."""
        return True

    def add(self, entry: PendingEntry) -> None:
        self.unsaved.append(entry)

    def end_round(self, generation: int) -> None:
        """Note that the run goes on with the rows so far, while other points are out."""
        self.add(PendingEntry(generation, batch=None, round=Round(self.signature.seed, self.last)))

    def save(self) -> None:
        """Write the unsaved entries. A plan or a round waits for the first rows that it leads to."""
        if any(entry.batch is not None for entry in self.unsaved):
            self._write()

    def _write(self) -> None:
        store = self.open()
        records: list[Record] = []
        plans = []
        rounds = []
        for entry in list(self.unsaved):
            if entry.batch is not None:
                records.extend(self.signature.records(entry.batch, entry.generation))
            if entry.plan is not None:
                plans.append(entry.plan)
            if entry.round is not None:
                rounds.append(entry.round)

        assert self._lock is not None
        ids = self._lock.use(self.signature.run, lambda: store.add(records, plans, rounds))
        self.unsaved.clear()
        self.mark_used(ids)

    def save_checks(self, batches: list[Batch], facts: Mapping[str, Any]) -> None:
        """Write stored designs that have been evaluated again, and the facts that they have shown."""
        store = self.open()
        records = [record for batch in batches for record in self.signature.records(batch, generation=0)]
        assert self._lock is not None
        self._lock.use(self.signature.run, lambda: store.add_checks(records, facts))

    def mark_used(self, ids: range | list[int]) -> None:
        self.used.update(ids)
        self.last = max([self.last, *ids])

    def interrupt(self) -> None:
        """Called when an exception has ended the run, which the user may yet continue."""
        self.close()

    def finish(self) -> None:
        """Called when the run has ended normally."""
        if self.unsaved and self.is_open:
            with suppress(OSError):  # only plans are left, and losing them must not cost the user the result
                self._write()
        self.close()
