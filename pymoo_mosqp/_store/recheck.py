"""Evaluating some of a store's designs again before any is used, to see that the model is still the same.

The evaluator asks for the rows that are `wanted`, makes a `request` of them and calls `add` with the answers,
until no row is wanted. Then it calls `conclude`. _model/agreement.py decides whether two values agree.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._base.table import Integers
from .._model.agreement import FIRST_CHECKS, MAX_FIRST_REPEATS, AgreementCheck, Noise, as_text
from .._model.batch import Batch
from .._model.observations import Observations, Tolerance, have_failed
from .._model.requests import Answer, Request
from .._problem.designs import Designs
from .database import USE_ANOTHER_FILE, Database
from .recheck_rows import all_values, front_of_hints, latest_failure, trusted_samples
from .rows import StoredRows
from .trust import Trust
from .writer import StoreWriter

FAILURE_ROW = -1  # stands for the stored failure, among the rows of the check


@dataclass
class Recheck:
    """The evaluations with which a run begins: a few trusted designs, the hints' front, and one failure."""

    trust: Trust  # what the run may rely on if the model passes
    check: AgreementCheck  # the comparison of the trusted designs and the hints with the model
    unsaved_hints: set[int]  # rows of the check. Each is saved once it has matched.
    failure: StoredRows  # the latest failed evaluation, or no row
    facts: dict[str, Any]  # what the store will remember once the model has passed
    failure_retried: Observations | None = None  # what the model now gives at the failure's design
    asked: list[int] = field(default_factory=list)  # the rows of the latest request

    @classmethod
    def of(cls, store: Database, writer: StoreWriter, designs: Designs) -> Recheck:
        """Choose the designs of a store that this run must evaluate again."""
        shape = store.shape
        algorithm = designs.algorithm
        facts = _new_facts(store, writer, trust_store=algorithm.trust_store)

        stored_designs = store.designs(after=0, until=store.last_id)
        answered = all_values(store, stored_designs)
        tolerance = Tolerance.among(shape, answered.values[answered.are("design", "probe")])
        trust = _trust_in(answered, facts, writer.signature.model, tolerance)
        if store.end_of_round(writer.signature.seed, 0) is not None:
            trust = replace(trust, last_unordered=store.last_id)
        failure = latest_failure(store, answered, trust)

        earlier_checks = store.checks()
        candidates = stored_designs + earlier_checks[trust.are_trusted(earlier_checks)]
        usable = candidates[designs.admits(candidates.X) & ~trust.have_failed(candidates)]
        trusted = usable[trust.are_trusted(usable)]
        hints = usable[trust.are_hints(usable)]

        samples = trusted_samples(shape, trusted, n_starts=facts["restarts"])
        n_lacking = FIRST_CHECKS - len(samples)
        front = front_of_hints(shape, hints, max_count=algorithm.pop_size, min_count=n_lacking)
        unconfirmed = front[trusted.rows_at(front.X) < 0]
        if len(unconfirmed):
            _warn_of_hints(store.path, len(unconfirmed))

        to_check = samples + unconfirmed
        max_repeats = MAX_FIRST_REPEATS - len(failure)
        check = AgreementCheck(to_check.observations, tolerance, _earlier_noise(store, trust), max_repeats)
        unsaved_hints = set(range(len(samples), len(to_check)))
        return cls(trust=trust, check=check, unsaved_hints=unsaved_hints, failure=failure, facts=facts)

    @property
    def evaluations(self) -> int:
        """How many have been made so far."""
        if self.failure_retried is None:
            return self.check.evaluations
        return self.check.evaluations + 1

    def remark(self) -> str:
        """The sentences about these checks for the result's message."""
        if not self.evaluations:
            return ""
        remark = f"It went on from its store, after {self.evaluations} checks that n_eval does not count."
        if self.trust.last_hint:
            remark += " Rows from before the model changed served as hints;"
            remark += " those of this seed count in n_eval."
        return remark

    def wanted(self, *, is_out_of_time: bool) -> list[int]:
        """The rows to evaluate next. If time is up, the remaining hints wait for the next start."""
        rows = self.check.wants().tolist()
        if is_out_of_time:
            rows = [row for row in rows if row < FIRST_CHECKS or row in self.check.found]

        model_differs = not rows and bool(self.check.suspects)
        if len(self.failure) and self.failure_retried is None and not model_differs:
            rows.append(FAILURE_ROW)
        return rows

    def request(self, rows: list[int], designs: Designs) -> Request:
        """The request for the designs of these rows."""
        self.asked = rows
        X = [self.failure.X[0] if row == FAILURE_ROW else self.check.known.X[row] for row in rows]
        return Request(designs.adopt(np.array(X)))

    def add(self, batch: Batch) -> None:
        """Take in answers to the latest request."""
        for place, values in enumerate(batch.answer.points.values):
            row = self.asked[batch.rows[place]]
            outputs = batch.outputs_at(place)
            if row == FAILURE_ROW:
                self.failure_retried = Observations.of(self.failure.X, values[None], [outputs])
            else:
                self.check.add(row, values, outputs)

    def forget_asked(self, places: Integers) -> None:
        """Take these rows out of the latest request, once they have been added ahead of the others."""
        self.asked = np.delete(np.array(self.asked, dtype=int), places).tolist()

    def save_matches(self, writer: StoreWriter) -> None:
        """Save the hints that the model has reproduced.

        Nothing is written until the first designs have passed. So a store that is refused mostly stays as it
        is, byte for byte.
        """
        check = self.check
        matches = check.found.keys() - set(check.suspects)
        first_rows = set(range(min(FIRST_CHECKS, len(check.known))))
        new_matches = self.unsaved_hints & matches
        if first_rows <= matches and new_matches:
            batches = [_as_batch(check.confirmed(row)) for row in sorted(new_matches)]
            writer.save_checks(batches, facts={})
            self.unsaved_hints -= new_matches

    def conclude(self, writer: StoreWriter) -> Trust:
        """Save what the checks have shown, and return what the run may rely on.

        Raises a ValueError if the store is another model's.
        """
        difference = self.check.difference()
        if difference is not None:
            raise ValueError(
                f"The store {writer.path!r} belongs to another model: at x = "
                f"{as_text(self.check.known.X[difference.row])} it holds {difference.name} = "
                f"{difference.known}, and this model gives {difference.found}. "
                f"Its rows are unchanged. {USE_ANOTHER_FILE}"
            )
        self.save_matches(writer)
        store = writer.open()

        facts: dict[str, Any] = self.facts | {"repeats": _noise_as_fact(self.check.noise)}
        if self.unsaved_hints:  # the model has not passed all its checks, so it cannot vouch for another
            del facts["models"]

        new_checks = []
        if self.failure_retried is not None:
            if have_failed(self.failure_retried.values, self.trust.codes)[0]:
                facts["failed_again"] = [*store.facts.get("failed_again", []), int(self.failure.ids[0])]
            else:
                facts["recovered"] = store.last_id
                new_checks.append(_as_batch(self.failure_retried))

        writer.save_checks(new_checks, facts)
        return replace(self.trust, recovered=facts["recovered"])


def _new_facts(store: Database, writer: StoreWriter, *, trust_store: bool) -> dict[str, Any]:
    """What the store will remember of this run. Besides the facts of the run's signature, that is:

    vouched        for a model's fingerprint, the others that the user has said give the same values
    recovered      the id up to which failures are void
    restarts       how many runs have started on the store
    other_bounds   the id up to which rows come from runs within other bounds
    """
    old_facts = store.facts
    run_facts = writer.signature.facts

    vouched = dict(old_facts.get("vouched", {}))
    if trust_store and store.last_id:
        # The option covers the model that used the store last, and those that it was vouched to equal.
        model = writer.signature.model
        last_models = old_facts.get("models", [""])
        equal_models = {*last_models, *vouched.get(last_models[0], []), *vouched.get(model, [])}
        vouched[model] = sorted(equal_models)

    has_other_bounds = old_facts.get("bounds", run_facts["bounds"]) != run_facts["bounds"]
    return run_facts | {
        "vouched": vouched,
        "recovered": old_facts.get("recovered", 0),
        "restarts": old_facts.get("restarts", 0) + 1,
        "other_bounds": store.last_id if has_other_bounds else old_facts.get("other_bounds", 0),
    }


def _trust_in(rows: StoredRows, facts: Mapping[str, Any], model: str, tolerance: Tolerance) -> Trust:
    """What a run of the model with this fingerprint may rely on among the rows, once it has passed."""
    trust = Trust(
        models=frozenset(facts["models"] + facts["vouched"].get(model, [])),
        codes=tolerance.codes,
        recovered=facts["recovered"],
        other_bounds=facts["other_bounds"],
    )
    ids_of_other_models = rows.ids[~trust.are_of_this_model(rows)]
    return replace(trust, last_hint=int(ids_of_other_models.max(initial=0)))


def _warn_of_hints(path: str, count: int) -> None:
    warnings.warn(
        f"The model's text or settings are not those that wrote the store {path!r}, so its values are only "
        f"hints. The run first evaluates {count} of its best designs again, which n_eval does not count. "
        "If the model's values have not changed, pass trust_store=True instead.",
        stacklevel=2,
    )


def _as_batch(found: Observations) -> Batch:
    """The evaluation of one design, in the form in which it is written."""
    outputs = {name: [value] for name, value in found.outputs[0].items()}
    answer = Answer(found.points)
    return Batch.of(Request(found.X), rows=np.arange(1), designs=found.X, answer=answer, outputs=outputs)


def _noise_as_fact(noise: Noise) -> dict[str, Any]:
    return {
        "degrees": noise.degrees,
        "squares": np.asarray(noise.squares).tolist(),
        "magnitudes": np.asarray(noise.magnitudes).tolist(),
        "varying": sorted(map(str, noise.varying)),
    }


def _earlier_noise(store: Database, trust: Trust) -> Noise:
    """The noise that earlier checks have measured, unless they were made with another model."""
    fact = store.facts.get("repeats")
    is_same_model = set(store.facts.get("models", ())) <= trust.models
    if fact is None or not is_same_model:
        return Noise()
    return Noise(
        degrees=fact["degrees"],
        squares=np.array(fact["squares"]),
        magnitudes=np.array(fact["magnitudes"]),
        varying=frozenset(fact["varying"]),
    )
