"""The problem that the processes predict, on which the members' SQP steps cost no evaluation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..._base.table import Array, Cells, cells
from ..._model.model import Model
from ..._model.requests import Answer, Points, Task
from ..._model.shape import Shape
from ..._sqp.hessians.dense import DenseCurvature, n_output_hessians
from ..._sqp.iterates import Iterates
from ..._sqp.settings import Frame, Settings
from ..._sqp.step import Stepper
from ..box import Box
from .gaussian_process import Processes

STEPS_PER_BATCH = 6  # that each member takes on the predicted problem
# The processes are smooth, and seldom more exact than this.
STEP_SETTINGS = Settings(tol=1e-3, max_pieces=0, max_trials=4)
PROJECTION_STEPS = 6  # Newton's method needs about four, and a few more where it meets bounds
EQUALITY_TIGHTENING = 10  # members meet the predicted equalities so many times more closely than is asked
# A near miss of an equality is worth something, as the next point corrects it. So the small chance of
# meeting an uncertain equality counts only to this power.
EQUALITY_CHANCE_POWER = 0.3


@dataclass(frozen=True)
class Cube:
    """The map from a box of the user's variables to the cube [-1, 1]^n, in which the processes live."""

    box: Box

    def coordinates(self, X: Array) -> Array:
        return 2 * self.box.shares(X) - 1

    def designs(self, V: Array) -> Array:
        """The inverse of `coordinates`, with whole numbers for the integer variables."""
        return self.box.at((V + 1) / 2)

    def slopes(self, X: Array) -> Array:
        """The derivative of each coordinate in its variable."""
        return 2 * self.box.slopes(X)


class Outcomes(NamedTuple):
    """What is predicted for q points."""

    F: Array  # (q, n_obj)
    log_chance: Array  # (q,) that the constraints hold
    log_near_chance: Array  # (q,) the same, if an equality may be missed by as much as it is uncertain


@dataclass(frozen=True)
class PredictedProblem:
    """The problem whose outputs are confidence bounds of the processes. Points V (q, n) are in the cube."""

    processes: Processes
    cube: Cube
    shape: Shape  # it has one more inequality than the real problem if that has failed somewhere
    kappa: Array  # (n_rows,) the standard deviations that are added to each output's mean
    equality_tolerance: Array  # (n_eq,)

    def at(self, V: Array) -> Points:
        values, jacobians = self.processes.confidence_bounds(V, self.kappa)
        return Points(V, values, cells(jacobians))

    def outcomes(self, V: Array) -> Outcomes:
        """The constraints count as independent, and the warp of each keeps its 0.

        An inequality holds with the chance Phi(-mean / deviation). An equality's tolerance counts as a
        normal window of deviation t. With b^2 = deviation^2 + t^2, it is met with the chance
        (t / b) exp(-(mean / b)^2 / 2). Of the factors t / b, only a power of the least is kept.
        """
        G = self.shape.columns["G"]
        H = self.shape.columns["H"]
        mean, deviation = self.processes.posterior(V)
        values = self.processes.unwarped(mean + self.kappa * deviation)
        of_inequalities = log_ndtr(-mean[:, G] / deviation[:, G]).sum(axis=1)

        window = np.arcsinh(self.equality_tolerance / self.processes.width[H]) / 2
        blur = np.hypot(deviation[:, H], window)
        cost_of_misses = ((mean[:, H] / blur) ** 2).sum(axis=1) / 2
        cost_of_blur = EQUALITY_CHANCE_POWER * np.log((blur / window).max(axis=1, initial=1))

        log_near_chance = of_inequalities - cost_of_misses
        return Outcomes(values[:, self.shape.columns["F"]], log_near_chance - cost_of_blur, log_near_chance)

    def projected(self, V: Array) -> Array:
        """The points after Gauss-Newton steps of least norm towards the predicted equalities.

        Integer variables are rounded first, and then stay. So does a variable once it has reached a bound.
        """
        if not self.shape.n_eq:
            return V
        H = self.shape.columns["H"]
        V = self.cube.coordinates(self.cube.designs(V))
        is_free = np.tile(self.cube.box.shape.is_continuous, (len(V), 1))
        for _ in range(PROJECTION_STEPS):
            values, jacobians = self.processes.confidence_bounds(V, self.kappa)
            inverses = np.linalg.pinv(jacobians[:, H] * is_free[:, None])
            moved = V - np.einsum("qnh,qh->qn", inverses, values[:, H])
            is_free &= np.abs(moved) <= 1
            V = moved.clip(-1, 1)
        return V

    # SQP steps on this problem

    def descended(self, V: Array, references: Array, scale: Array) -> Array:
        """Where members from the starts V stand after a few steps towards their reference points.

        `references` is (q, n_obj), and `scale` (n_obj,) holds the objectives' scales.
        """
        stepper = self._stepper(scale)
        members = self._members_at(V, references)
        for _ in range(STEPS_PER_BATCH):
            rows = np.flatnonzero(members.moving)
            if not len(rows):
                break
            distances_behind_front = np.zeros(len(rows))
            members[rows] = self._run_on_predictions(stepper.step(members[rows], distances_behind_front))
        return members.X

    def _stepper(self, scale: Array) -> Stepper:
        model = Model.of(self.shape, "analytic", check_gradient=False)
        model.scaling = model.scaling.with_derivatives(differenced=np.zeros(self.shape.n_rows, dtype=bool))
        frame = Frame(model.scaling, scale, self.equality_tolerance / EQUALITY_TIGHTENING, STEP_SETTINGS)
        return Stepper(frame, model, lambda: np.random.default_rng(0))

    def _members_at(self, V: Array, references: Array) -> Iterates:
        points = self.at(V)
        return Iterates.new(
            points,
            references,
            curvature=_as_curvatures(self.shape, points, self.processes.hessians(V)),
            must_restore=np.zeros(len(V), dtype=bool),
        )

    def _run_on_predictions(self, task: Task[Iterates]) -> Iterates:
        """The task's result, when each of its requests is answered from the processes."""
        try:
            request = next(task)
            while True:
                request = task.send(Answer(self.at(request.X), self.shape.keys))
        except StopIteration as stop:
            return stop.value

    # For members on the real model

    def curvatures(self, points: Points) -> Cells:
        """The predicted Hessians at points of the real model, in the user's units and without Jacobians."""
        real_shape = self.cube.box.shape
        hessians = self.processes.hessians(self.cube.coordinates(points.X))
        if self.shape.n_ieq > real_shape.n_ieq:
            failure_output = real_shape.n_obj + real_shape.n_ieq
            hessians = np.delete(hessians, failure_output, axis=1)

        # In log coordinates, this chain rule leaves out the term of the gradient.
        slopes = self.cube.slopes(points.X)
        hessians *= slopes[:, None, :, None] * slopes[:, None, None, :]

        unknown_jacobians = cells(np.full(hessians.shape[:3], np.nan))
        return _as_curvatures(real_shape, replace(points, jacobian=unknown_jacobians), hessians)


def _as_curvatures(shape: Shape, points: Points, hessians: Array) -> Cells:
    """A `DenseCurvature` for each of k points, from the outputs' Hessians (k, n_rows, n, n).

    It holds matrices for the first outputs, and then two more, which are 0 here: one for the other outputs
    together, and the prior.
    """
    kept = hessians[:, : n_output_hessians(shape)]
    padded = np.pad(kept, [(0, 0), (0, 2), (0, 0), (0, 0)])
    is_singular = np.zeros(points.X.shape, dtype=bool)
    return cells(map(DenseCurvature, padded, points.X, points.jacobian, is_singular))
