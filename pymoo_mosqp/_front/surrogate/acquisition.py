"""The choice of the next batch: the candidates that are predicted to add the most hypervolume.

The acquisition function of a candidate is its predicted gain in hypervolume, times its chance of being
feasible. It is maximised over random candidates, and over the points that members reach from the best of
those by SQP steps on the predicted problem.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from ..._base.table import Array, Integers
from ..front import Front
from ..geometry import distance_to, farthest_first, lead_over
from .predicted_problem import PredictedProblem
from .rays import Rays

# Random candidates
BASE_CANDIDATES = 200  # for a batch of any size
CANDIDATES_PER_POINT = 3  # further ones, for each point of the batch
LOG10_PERTURBATION_RANGE = (-2, 0)  # in the cube: the standard deviation of a move from a point of the front
NEIGHBOUR_SHARE_RANGE = (-0.3, 0.7)  # of the way from such a point to a neighbour; below 0, it extrapolates

# Members on the predicted problem
BASE_MEMBERS = 10  # for empty places of the front, beside one for each point of the batch
BASE_PLACES = 200  # on the attainment surface, of which the emptiest get those members
PLACES_PER_POINT = 5  # further ones, for each point of the batch
START_RHO = 1e-3  # an augmentation coefficient, which breaks ties in the choice of a member's start
START_RISK_PENALTY = 0.02  # in the front's range: what counts against a start for each unit of log chance

# The acquisition function
MIN_LOG_CHANCE_FOR_RANGE = np.log(0.5)  # a candidate counts for the front's range if it is likely feasible
OUTSIDE_REGION_PENALTY = 7  # is taken off the log gain of a candidate outside the region: a factor of 1,100
NOVELTY_GAIN = 1e-6  # for each unit of distance from the evaluated points; it decides where none gains more
NOVELTY_DEPTH = 0.02  # in the front's range: so far behind the front, that gain has fallen to a quarter
MIN_DISTANCE = 1e-7  # in the cube; a candidate that is nearer to an evaluated point counts as evaluated


@dataclass(frozen=True)
class Acquisition:
    """The choice of one batch. Points V are rows in the cube [-1, 1]^n."""

    front: Front
    problem: PredictedProblem
    evaluated: Array  # the points that have been evaluated, in the cube
    out: Array  # those that are being evaluated. They count as if their predictions had come true.
    rng: np.random.Generator

    def batch(self, count: int) -> Array:
        """`count` points in the user's variables."""
        cube = self.problem.cube
        random_candidates = self._random_candidates(BASE_CANDIDATES + CANDIDATES_PER_POINT * count)
        random_candidates = self.problem.projected(random_candidates)  # none meets an equality by luck
        optimised_candidates = self._optimised_candidates(random_candidates, count)
        optimised_candidates = self.problem.projected(optimised_candidates)

        # The way to the user's variables rounds the integers, so the candidates are judged after it.
        X = cube.designs(np.vstack([optimised_candidates, random_candidates]))
        return X[self._greedy_choice(cube.coordinates(X), count)]

    @cached_property
    def _front_objectives(self) -> Array:
        """Those of the evaluated efficient points, inside the region or not."""
        archive = self.front.archive
        return self.front.objectives(archive)[archive.efficient]

    @cached_property
    def _objectives_out(self) -> Array:
        """Those that are predicted for the points that are out, and that still seem feasible."""
        if not len(self.out):
            return self._front_objectives[:0]
        F, _, log_near_chance = self.problem.outcomes(self.out)
        return F[log_near_chance >= MIN_LOG_CHANCE_FOR_RANGE]

    def _rays(self, F: Array, log_near_chance: Array) -> Rays:
        """Over the front, together with those of the predicted objectives F that are likely feasible.

        A near miss of an equality counts. Hardly any new place is likely to meet one outright, so a front
        that began small would keep its small range, beyond which nothing seems to gain.
        """
        threshold = MIN_LOG_CHANCE_FOR_RANGE
        if not len(self._front_objectives):  # then the likeliest candidate must count in any case
            threshold = min(threshold, log_near_chance.max())
        objectives = np.vstack([self._front_objectives, F[log_near_chance >= threshold]])
        return Rays.over(self.front, objectives, self.rng)

    # Random candidates

    def _random_candidates(self, count: int) -> Array:
        """The front's points, and `count` more: a third each around them, between them, and anywhere."""
        front = self.front
        best_rows = front.rows if len(front.rows) else front.middle
        best = self.problem.cube.coordinates(front.archive.X[best_rows])
        centres = best[self.rng.integers(len(best), size=count // 3)]

        around = self._perturbed(centres)
        between = self._towards_neighbours(centres, best)
        anywhere = self.rng.uniform(-1, 1, size=centres.shape)
        return np.vstack([best, around, between, anywhere]).clip(-1, 1)

    def _perturbed(self, centres: Array) -> Array:
        """Each centre after a normal move, whose size is log-uniform."""
        directions = self.rng.normal(size=centres.shape)
        sizes = 10 ** self.rng.uniform(*LOG10_PERTURBATION_RANGE, size=(len(centres), 1))
        return centres + directions * sizes

    def _towards_neighbours(self, centres: Array, best: Array) -> Array:
        """For each centre, a point on the line through it and one of the nearest rows of `best`."""
        count = len(centres)
        n_nearest = 2 * self.front.n_obj + 1  # the centre itself is one of them
        nearest = cdist(centres, best).argsort(axis=1)[:, :n_nearest]
        picks = self.rng.integers(nearest.shape[1], size=count)
        neighbours = best[nearest[np.arange(count), picks]]

        shares = self.rng.uniform(*NEIGHBOUR_SHARE_RANGE, size=(count, 1))
        return centres + shares * (neighbours - centres)

    # Members on the predicted problem

    def _optimised_candidates(self, V: Array, count: int) -> Array:
        """Where members end that head for the individual minima and for the front's emptiest places.

        Each starts from that row of V which has the least predicted merit for its reference point.
        """
        F, log_chance, log_near_chance = self.problem.outcomes(V)
        rays = self._rays(F, log_near_chance)

        # A reference point with one finite entry asks for the minimum of that objective.
        minima = np.where(np.eye(F.shape[1], dtype=bool), 0, np.inf)
        references = np.vstack([minima, self._emptiest_places(rays, F, count)])

        scaled = rays.scaled(F)
        largest_excess = (scaled - references[:, None]).max(axis=2)  # (references, candidates)
        merits = largest_excess + START_RHO * scaled.sum(axis=1) - START_RISK_PENALTY * log_chance
        starts = V[merits.argmin(axis=1)]
        return self.problem.descended(starts, rays.unscaled(references), scale=rays.span)

    def _emptiest_places(self, rays: Rays, predicted: Array, count: int) -> Array:
        """Scaled places on the front's attainment surface, far from its points and from one another.

        While there is no front, the predicted objectives give the surface.
        """
        evaluated = self._front_objectives
        surface = rays.attainment_surface(evaluated if len(evaluated) else predicted)
        places = surface[: BASE_PLACES + PLACES_PER_POINT * count]

        distances = distance_to(places, rays.scaled(np.vstack([evaluated, self._objectives_out])))
        rows, _ = farthest_first(places, BASE_MEMBERS + count, distances)
        return places[rows]

    # The acquisition function

    def _greedy_choice(self, V: Array, count: int) -> Integers:
        """Rows of V, chosen one by one as if the predictions for the earlier ones had come true.

        Where none gains hypervolume, a small gain for novelty favours new places near the front.
        """
        F, log_chance, log_near_chance = self.problem.outcomes(V)
        rays = self._rays(F, log_near_chance)
        if self.front.is_focused:
            is_in_region = self.front.region.contains(F)
            log_chance = np.where(is_in_region, log_chance, log_chance - OUTSIDE_REGION_PENALTY)

        lead = lead_over(rays.scaled(F), rays.scaled(self._front_objectives))
        is_ahead = lead > 0
        volumes_ahead = rays.volumes(F[is_ahead])
        expected = np.vstack([self._front_objectives, self._objectives_out])
        covered = rays.volumes(expected).max(axis=0, initial=0)

        novelty_rate = NOVELTY_GAIN / (1 - np.minimum(lead, 0) / NOVELTY_DEPTH) ** 2
        distances = distance_to(V, np.vstack([self.evaluated, self.out]))

        chosen = []
        for _ in range(count):
            gains = novelty_rate * distances
            gains[is_ahead] += np.maximum(volumes_ahead - covered, 0).mean(axis=1)
            log_acquisition = np.where(distances > MIN_DISTANCE, np.log(gains) + log_chance, -np.inf)
            row = log_acquisition.argmax()
            chosen.append(row)

            covered = np.maximum(covered, rays.volumes(F[[row]])[0])
            distances = np.minimum(distances, distance_to(V, V[[row]]))
        return np.array(chosen)
