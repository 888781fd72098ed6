"""Multi-objective sequential quadratic programming for pymoo."""

from ._algorithm.mosqp import MOSQP
from ._problem.sampling import LineSampling
from ._results.choosing import design_at
from ._results.frame import to_frame
from ._results.knee_point import knee
from ._results.plot import plot_front
from ._results.refining import refine
from ._study import Comparison, compare

__version__ = "0.4.0"
__all__ = [
    "MOSQP",
    "Comparison",
    "LineSampling",
    "compare",
    "design_at",
    "knee",
    "plot_front",
    "refine",
    "to_frame",
]
