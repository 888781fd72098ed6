"""A job queue in simulated time, which drives an algorithm through ask and tell."""

from dataclasses import dataclass, field

import numpy as np
from pymoo.core.evaluator import Evaluator
from pymoo.core.population import Population


@dataclass
class Queue:
    """Each job takes a log-normal time. A point is evaluated when its job ends."""

    problem: object
    seed: int = 0
    most_told: int = 1  # each tell has up to so many of the jobs that end next
    evaluator: Evaluator = field(default_factory=Evaluator)
    clock: float = 0.0
    busy: float = 0.0  # the sum of the jobs' times
    jobs: list = field(default_factory=list)  # the end of each, and its individual
    asked: list = field(default_factory=list)  # all designs
    told: list = field(default_factory=list)
    most_out: int = 0

    def __post_init__(self):
        self.rng = np.random.default_rng(self.seed)

    def ask(self, algorithm):
        for individual in algorithm.ask():
            duration = self.rng.lognormal(0, 1)
            self.busy += duration
            self.jobs.append((self.clock + duration, individual))
            self.asked.append(individual.X)
        self.jobs.sort(key=lambda job: job[0])
        self.most_out = max(self.most_out, len(self.jobs))

    def finished(self, count):
        """The next jobs to end, evaluated and shuffled."""
        ended, self.jobs = self.jobs[:count], self.jobs[count:]
        self.clock = ended[-1][0]
        points = Population([individual for _, individual in ended])
        self.told.extend(points.get("X"))
        return self.evaluator.eval(self.problem, points[self.rng.permutation(len(points))])

    def run(self, algorithm, turns=np.inf):
        while turns and algorithm.has_next():
            self.ask(algorithm)
            assert self.jobs, "the run waits, but nothing is out"
            algorithm.tell(infills=self.finished(self.rng.integers(1, self.most_told + 1)))
            turns -= 1
        return algorithm.result()
