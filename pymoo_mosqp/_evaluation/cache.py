"""The cache of designs that were evaluated outside this run.

They come from a store's rows, from starts that the user gives with their values, and from the checkpoint of
another release. A cached design has one of these uses:

- A *trusted* design answers a request for its point, and costs no evaluation.
- A trusted row that a run with the same seed wrote for just such a request is *replayed*. It counts in
  `n_eval` as it did then, and serves once. So a script that is started again retraces its steps.
- A *hint* may come from another model. It answers no request, and only guides the method.
"""

from __future__ import annotations

import copy
from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from .._base.budget import Budget
from .._base.table import Array, Integers, cells
from .._model.batch import Batch
from .._model.observations import Observations
from .._model.requests import Answer, Kind, Points, Request
from .._problem.adapter_base import adapter_of
from .._problem.designs import Designs
from .._problem.sampling import evaluated_starts
from .._run import MethodRun
from .._store.database import Database, GenerationPlan
from .._store.recheck import Recheck
from .._store.rows import KINDS, StoredRows
from .._store.trust import Trust
from .._store.writer import PendingEntry, StoreWriter, fingerprints_of
from .allowance import Allowance
from .asked_points import point_key
from .late_points import Missing

KINDS_WITHOUT_DERIVATIVES = (Kind.VALUES, Kind.PROBES)


@dataclass(frozen=True)
class GenerationInputs:
    """What a generation gets from outside before it begins."""

    budget: Budget
    trusted: Points  # of the store, as far as the method has not had them
    stored_hints: Points  # likewise
    starts: Observations  # that came with their values


@dataclass(frozen=True)
class CacheHits:
    """The cached answers to some missing rows."""

    batches: list[tuple[Missing, Batch]] = field(default_factory=list)
    replayed_ids: list[int] = field(default_factory=list)  # of the rows among them that count as evaluations
    ends_round: bool = False  # whether the stored run went on with just these, while other points were out

    @property
    def count(self) -> int:
        return sum(len(batch) for _, batch in self.batches)


@dataclass
class DesignCache:
    """Gives each generation the designs that are new to it, and finds the answers to its requests."""

    writer: StoreWriter  # which opens the store, and knows the rows that this run has used
    has_store: bool
    inherited: Points | None = None  # evaluated under the release or the options that began the run
    is_successor: bool = False  # of another release's run, whose n_eval already counts the store's rows
    has_offered_starts: bool = False

    store_identity: str | None = None  # of the store to which the fields below refer
    recheck: Recheck | None = None  # which the model must pass before any row is used
    trust: Trust = field(default_factory=Trust)
    trusted_checks: StoredRows | None = None  # stored designs that this model has evaluated again
    last_offered_id: int = 0  # the rows up to this one have been given to the method

    def copy(self) -> DesignCache:
        return replace(self, writer=self.writer.copy(), recheck=copy.deepcopy(self.recheck))

    # Opening the store

    def open(self, designs: Designs) -> None:
        """Take the store. If another run has used it since this one, the model must pass its checks."""
        writer = self.writer
        if not self.has_store or writer.is_open:
            return
        if not writer.signature.model:
            writer.signature = writer.signature.with_fingerprints(fingerprints_of(designs.algorithm))
        store = writer.open()

        adapter = adapter_of(designs.algorithm.problem)
        if adapter is not None:
            store.tolerances = adapter.tolerances

        if store.facts["identity"] != self.store_identity:  # the ids of another file mean nothing here
            self.store_identity = store.facts["identity"]
            self.last_offered_id = 0
            writer.used = set()
            writer.last = 0

        if store.facts.get("run") != writer.signature.run and not self._is_rechecking(store):
            try:
                self.recheck = Recheck.of(store, writer, designs)
            except BaseException:
                writer.close()
                raise

    def _is_rechecking(self, store: Database) -> bool:
        """Whether checks are under way, and no other run has used the store since they began."""
        if self.recheck is None:
            return False
        return self.recheck.facts["restarts"] == store.facts.get("restarts", 0) + 1

    def conclude_recheck(self) -> None:
        """Decide which rows to trust, once all checks have been evaluated."""
        assert self.recheck is not None
        self.trust = self.recheck.conclude(self.writer)
        self.recheck = None
        checks = self.writer.open().checks()
        self.trusted_checks = checks[self.trust.are_trusted(checks)]
        # A plan is looked up by the run's last row, and none from before the last hint applies.
        self.writer.last = max(self.writer.last, self.trust.last_hint)

    def _has_unused_rows(self) -> bool:
        return self.has_store and self.writer.open().last_id > len(self.writer.used)

    # At the start of a generation

    def generation_inputs(
        self, run: MethodRun, designs: Designs, allowance: Allowance, n_out: int
    ) -> GenerationInputs:
        """The budget and the cached designs for the run's next generation.

        The generation's requests depend on these, so they are stored as its `GenerationPlan`. A
        generation that is replayed gets what its stored plan says. `n_out` points are still out, so
        the budget lacks their evaluations.
        """
        writer = self.writer
        generation = run.generations + 1
        trusted = hints = run.no_points()
        stored_plan = None
        last_id = 0

        if self._has_unused_rows():
            store = writer.open()
            stored_plan = store.plan(writer.signature.seed, generation, writer.last)
            last_id = store.last_id if stored_plan is None else stored_plan.known
            if last_id > self.last_offered_id:
                trusted, hints = self._stored_designs(last_id, designs)
                n_charged = min(self._count_unreplayable(last_id), allowance.evaluations_left() - n_out)
                allowance.charge(int(max(0, n_charged)))
                self.last_offered_id = last_id

        budget = allowance.budget(run.generations, n_out)
        if stored_plan is not None:
            budget = replace(
                budget,
                evaluations=min(budget.evaluations, stored_plan.evaluations),
                generations=min(budget.generations, stored_plan.generations),
            )

        plan = GenerationPlan(
            seed=writer.signature.seed,
            generation=generation,
            evaluations=budget.evaluations,
            generations=budget.generations,
            known=last_id,
            after=writer.last,
        )
        if plan != stored_plan:
            writer.add(PendingEntry(generation, batch=None, plan=plan))
        return GenerationInputs(budget, trusted, hints, self._evaluated_starts(run, designs))

    def _stored_designs(self, last_id: int, designs: Designs) -> tuple[Points, Points]:
        """The trusted designs and the hints, of the rows up to `last_id` that the method has not had."""
        assert self.trusted_checks is not None
        stored = self.writer.open().designs(self.last_offered_id, last_id)
        is_unused = np.array([row_id not in self.writer.used for row_id in stored.ids.tolist()], dtype=bool)
        unused = stored[is_unused]
        admitted = unused[designs.admits(unused.X)]
        trusted = admitted[self.trust.are_trusted(admitted)]
        hints = admitted[self.trust.are_hints(admitted)]

        # A hint that has been evaluated again gives way to its new value.
        is_check_of_hint = hints.rows_at(self.trusted_checks.X) >= 0
        trusted += self.trusted_checks[is_check_of_hint]
        is_only_a_hint = trusted.rows_at(hints.X) < 0
        latest_hints_first = hints[is_only_a_hint][::-1]

        return _trusted_points(trusted, designs), _hint_points(latest_hints_first, designs)

    def _count_unreplayable(self, last_id: int) -> int:
        """How many of the newly offered rows this seed has evaluated, but can no longer replay."""
        if self.is_successor:
            return 0
        after = max(self.last_offered_id, self.trust.other_bounds)
        until = min(last_id, self.trust.last_counted_id)
        count = 0
        for rows in self.writer.open().rows(after, until):
            is_charged = (rows.seeds == self.writer.signature.seed) & ~self.trust.are_void(rows)
            count += len(set(rows.ids[is_charged].tolist()) - self.writer.used)
        return count

    def _evaluated_starts(self, run: MethodRun, designs: Designs) -> Observations:
        """The starts that came with their values. One that the repair would change is evaluated anew."""
        algorithm = designs.algorithm
        shape = designs.shape
        if run.generations or self.has_offered_starts:
            return Observations.none(shape)
        self.has_offered_starts = True

        sampling = getattr(algorithm, "sampling", None)
        given = evaluated_starts(sampling, algorithm.problem, shape, run.starts)
        starts = given[designs.admits(shape.expand(given.X))]
        designs.adopt(shape.expand(starts.X))
        return replace(starts, values=designs.for_method(starts.points).values)

    # For each request

    def find(self, parts: list[Missing], designs: Designs) -> CacheHits:
        """The trusted answers to the missing rows; of a store's, only those up to the next round's end."""
        batches = []
        remaining = []
        for part in parts:
            inherited = self._find_inherited(part.request, part.rows, designs)
            if inherited is not None:
                batches.append((part, inherited))
                part = part._replace(rows=np.setdiff1d(part.rows, inherited.rows))
            if len(part.rows):
                remaining.append(part)
        if not (remaining and self._has_unused_rows()):
            return CacheHits(batches)

        hits = self._find_stored(remaining, designs)
        return replace(hits, batches=batches + hits.batches)

    def _find_stored(self, parts: list[Missing], designs: Designs) -> CacheHits:
        assert self.trusted_checks is not None
        store = self.writer.open()
        numbers = [designs.numbers(part.X) for part in parts]
        found = store.rows_at(np.vstack(numbers))
        stored = found[self.trust.are_trusted(found)] + self.trusted_checks

        unused_places = defaultdict(list)
        for place, (row_id, design) in enumerate(zip(stored.ids.tolist(), stored.X)):
            if row_id not in self.writer.used:
                unused_places[point_key(design)].append(place)
        matches = [
            self._match_stored_rows(part, designs_of_part, stored, unused_places)
            for part, designs_of_part in zip(parts, numbers)
        ]

        replayed_ids = [row_id for _, ids in matches for row_id in ids]
        end = store.end_of_round(self.writer.signature.seed, min(replayed_ids)) if replayed_ids else None
        later_ids = set() if end is None else {row_id for row_id in replayed_ids if row_id > end}

        batches = []
        for part, (place_of_row, _) in zip(parts, matches):
            in_round = {
                row: place for row, place in place_of_row.items() if stored.ids[place] not in later_ids
            }
            batches += [(part, batch) for batch in _as_batches(part.request, in_round, stored, designs)]
        ids_in_round = [row_id for row_id in replayed_ids if row_id not in later_ids]
        return CacheHits(batches, ids_in_round, ends_round=end is not None)

    def _find_inherited(self, request: Request, missing: Integers, designs: Designs) -> Batch | None:
        if self.inherited is None or request.kind.is_function or request.kind.is_trace:
            return None
        places = self.inherited.rows_at(request.X[missing])
        is_cached = places >= 0
        if not is_cached.any():
            return None
        # The answer names all outputs even without a Jacobian, so that the method asks the problem for one.
        keys = designs.shape.keys if request.kind.has_own_gradients else ()
        points = designs.for_model(self.inherited[places[is_cached]])
        return Batch.of(request, missing[is_cached], points.X, Answer(points, keys))

    def _match_stored_rows(
        self, missing: Missing, numbers: Array, stored: StoredRows, unused_places: dict[bytes, list[int]]
    ) -> tuple[dict[int, int], list[int]]:
        """For rows of the request, the place in `stored` that answers each; and the ids that are replayed.

        `numbers` holds the design of each missing row. A row that can be replayed is preferred, and is
        taken out of `unused_places`.
        """
        request = missing.request
        ids = stored.ids.tolist()
        seeds = stored.seeds.tolist()
        last_charged_id = min(self.last_offered_id, self.trust.last_counted_id)

        def can_replay(place: int) -> bool:
            is_uncharged_own_row = ids[place] > last_charged_id and seeds[place] == self.writer.signature.seed
            return is_uncharged_own_row and _was_written_for(request, stored, place)

        place_of_row = {}
        replayed_ids = []
        for row, design in zip(missing.rows.tolist(), numbers):
            at_design = unused_places.get(point_key(design), [])
            candidates = [place for place in at_design if _has_same_multipliers(request, row, stored, place)]
            replayable = [place for place in candidates if can_replay(place)]
            if replayable:
                place_of_row[row] = replayable[0]
                replayed_ids.append(ids[replayable[0]])
                at_design.remove(replayable[0])  # it serves once, and a point may come twice in one request
                continue
            sufficient = [place for place in candidates if _suffices_for(request, stored, place)]
            if sufficient:
                place_of_row[row] = sufficient[0]
        return place_of_row, replayed_ids


def _trusted_points(rows: StoredRows, designs: Designs) -> Points:
    """The rows in the method's form. `designs` keeps their further outputs."""
    X = designs.adopt(rows.X)
    for x, outputs in zip(X, rows.outputs):
        designs.keep_outputs(x[None], {name: [value] for name, value in outputs.items()})
    return designs.for_method(Points(X, rows.values, rows.jacobian).without_jacobians())


def _hint_points(rows: StoredRows, designs: Designs) -> Points:
    """The rows in the method's form. Nothing is kept of them, as they may be another model's."""
    shape = designs.shape
    return Points(rows.X[:, shape.free], shape.less_tolerance(rows.values), rows.jacobian)


def _has_same_multipliers(request: Request, row: int, stored: StoredRows, place: int) -> bool:
    """A stored Hessian answers only for the multipliers that it was made with."""
    if request.multipliers is None:
        return True
    return np.array_equal(stored.outputs[place].get("multipliers", ()), request.multipliers[row])


def _was_written_for(request: Request, stored: StoredRows, place: int) -> bool:
    """Whether the stored row was the answer to a request of this very kind."""
    kind = stored.kinds[place]
    keys = stored.keys[place]  # None if no derivatives were asked for
    may_be_spare_point = request.spare and kind == "design"
    if kind != KINDS[request.kind] and not may_be_spare_point:
        return False
    if request.kind.is_trace:
        return keys in (request.keys, ())  # a refused trace has no keys
    if request.kind in KINDS_WITHOUT_DERIVATIVES:
        return keys is None
    return keys is not None


def _suffices_for(request: Request, stored: StoredRows, place: int) -> bool:
    """Whether the stored row holds what the request needs."""
    keys = stored.keys[place]
    if request.kind.is_trace or request.kind.is_function:
        return _was_written_for(request, stored, place) and bool(keys)
    if request.kind is Kind.OWN_GRADIENTS and keys is None:
        return False
    return stored.kinds[place] in ("design", "probe")


def _as_batches(
    request: Request, place_of_row: dict[int, int], stored: StoredRows, designs: Designs
) -> list[Batch]:
    """The matched rows, grouped so that those of a batch have the same derivatives and further outputs."""
    groups = defaultdict(list)
    for row, place in place_of_row.items():
        output_names = tuple(stored.outputs[place])
        groups[stored.keys[place], output_names].append(row)

    batches = []
    for rows in groups.values():
        places = [place_of_row[row] for row in rows]
        batches.append(_as_batch(request, np.array(rows), stored[places], designs))
    return batches


def _as_batch(request: Request, rows: Integers, stored: StoredRows, designs: Designs) -> Batch:
    """One group of stored rows, as the answer to these rows of the request."""
    keys = stored.keys[0]
    first_outputs = stored.outputs[0]
    points = Points(request.X[rows], stored.values, stored.jacobian)

    if request.kind.is_trace and not keys:
        answer = Answer(points, refusal=str(first_outputs["refusal"]))
    elif request.kind in KINDS_WITHOUT_DERIVATIVES:
        answer = Answer(points.without_jacobians())
    elif keys is None:
        # Gradients were never asked for. Naming all outputs makes the method ask the problem for them.
        answer = Answer(points, designs.shape.keys)
    else:
        answer = Answer(points, keys)

    if answer.refusal or request.kind.is_function:
        return Batch.of(request, rows, stored.X, answer)
    columns = {name: cells(outputs[name] for outputs in stored.outputs) for name in first_outputs}
    return Batch.of(request, rows, stored.X, answer, outputs=columns)
