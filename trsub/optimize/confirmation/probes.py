"""Extra evaluations around the iterate, made one at a time so that a run can be saved."""

import abc
import math

import numpy as np

from trsub._checks import Array
from trsub.optimize.measurement.examination import Examination, Finding
from trsub.optimize.measurement.gradient_sampling import TRIAL_DECREASE
from trsub.optimize.measurement.line_search import ExpandingSearch
from trsub.optimize.measurement.samples import Evaluations
from trsub.optimize.measurement.step_lengths import MAX_RELATIVE_STEP
from trsub.optimize.measurement.whole_vectors import WholeVectors
from trsub.optimize.step.region import Iterate, Region
from trsub.space import Vector
from trsub.storage.runs import RunRecord


class Probe(abc.ABC):
    """A sequence of evaluations, which may end with a point where f is lower."""

    #: Whether the evaluations are complete.
    is_done = False
    #: Then, what they have shown; and the lower point, if there is one.
    finding = Finding()
    lower_point: Vector | None = None

    @abc.abstractmethod
    def pending_points(self) -> list[Vector]:
        """Return the points that are wanted next, which may be evaluated in parallel."""

    @abc.abstractmethod
    def next_point(self) -> Vector:
        """Return the first of those."""

    @abc.abstractmethod
    def add(self, evaluation: Iterate) -> None:
        """Take the evaluation at :meth:`next_point`."""

    @abc.abstractmethod
    def save(self, record: RunRecord) -> None:
        """Write the evaluations so far."""

    @abc.abstractmethod
    def load(self, record: RunRecord) -> None:
        """Take the evaluations that :meth:`save` wrote."""


class ExaminationProbe(Probe):
    """Carries out an :class:`Examination`.

    A generator cannot be saved. So its evaluations are, and are given to a new one. If
    that asks for other points, as another release or processor may, it is served afresh.
    """

    def __init__(self, examination: Examination, whole: WholeVectors) -> None:
        self._procedure, self._whole = examination.run(), whole
        self._has_gradient = examination.point.g is not None
        #: A row for each evaluation: the point, the value and the gradient.
        self._log: list[Array] = []
        self._wanted: Array
        self._served = 0
        self._advance(None)

    def pending_points(self) -> list[Vector]:
        """Return the rest of the points that the examination has asked for."""
        return [self._whole.scatter(x) for x in self._wanted[self._served :]]

    def next_point(self) -> Vector:
        """Return the first of those."""
        return self._whole.scatter(self._wanted[self._served])

    def add(self, evaluation: Iterate) -> None:
        """Take the evaluation at :meth:`next_point`."""
        x = self._wanted[self._served]
        g = self._whole.gather(evaluation.g) if self._has_gradient else x * math.nan
        self._serve(np.concatenate([x, [evaluation.f], g]))

    def save(self, record: RunRecord) -> None:
        """Write the evaluations so far."""
        width = 2 * self._whole.space.dimension + 1
        record.arrays["examination"] = np.reshape(self._log, (-1, width))

    def load(self, record: RunRecord) -> None:
        """Repeat the saved evaluations, as far as they are the wanted ones."""
        n = self._whole.space.dimension
        for row in record.array("examination", (None, 2 * n + 1), finite=False):
            if self.is_done or not np.array_equal(row[:n], self._wanted[self._served]):
                break
            self._serve(row)

    def _serve(self, row: Array) -> None:
        self._log.append(row)
        self._served += 1
        if self._served == len(self._wanted):
            rows, n = np.array(self._log[-self._served :]), self._wanted.shape[1]
            self._advance(Evaluations(rows[:, n], rows[:, n + 1 :]))

    @np.errstate(all="ignore")
    def _advance(self, evaluations: Evaluations | None) -> None:
        try:
            self._wanted = self._procedure.send(evaluations)  # type: ignore[arg-type]
            self._served = 0
        except StopIteration as end:
            self.is_done, self.finding = True, end.value
            if self.finding.lower_point is not None:
                self.lower_point = self._whole.scatter(self.finding.lower_point)


class LineProbe(Probe):
    """Searches along a descent direction, for any number of variables.

    The first step predicts a few negligible decreases, so that a single evaluation
    usually shows that no significant decrease is to be had.
    """

    def __init__(
        self,
        at: Iterate,
        direction: Vector,
        region: Region,
        negligible: float,
        is_exact: bool,
    ) -> None:
        space, xp = region.space, region.space.xp
        self._at, self._region, self._negligible = at, region, negligible
        sizes = xp.maximum(xp.abs(at.x), space.full(1.0))
        (relative_length,) = space.max_norms(direction / sizes)
        wanted = TRIAL_DECREASE * negligible / -space.dot(at.g, direction)
        self._step = direction * min(wanted, MAX_RELATIVE_STEP / relative_length)
        self._is_exact = is_exact
        self._search = ExpandingSearch(negligible)

    def pending_points(self) -> list[Vector]:
        """Return the next point alone."""
        return [self.next_point()]

    def next_point(self) -> Vector:
        """Return the next point of the search."""
        return self._point_at(self._search.next_multiple() or 0.0)

    def add(self, evaluation: Iterate) -> None:
        """Take the evaluation at :meth:`next_point`."""
        multiple, change = self._search.next_multiple() or 0.0, evaluation.f - self._at.f
        dot, taken = self._region.space.dot, evaluation.x - self._at.x
        slope = dot(self._at.g, taken) if self._is_exact else math.nan
        self._search.add(
            multiple, change, slope, dot(evaluation.g, taken), self._negligible
        )
        self._see_whether_done()

    def save(self, record: RunRecord) -> None:
        """Write the values so far."""
        record.put("line probe", self._search)

    def load(self, record: RunRecord) -> None:
        """Restore the state that :meth:`save` wrote."""
        self._search = record.get("line probe", ExpandingSearch)
        self._see_whether_done()

    def _point_at(self, multiple: float) -> Vector:
        return self._region.inside(self._at.x + self._step * multiple)

    def _see_whether_done(self) -> None:
        self.is_done = self._search.next_multiple() is None
        if self.is_done:
            multiple, change = self._search.best()
            if change < -self._negligible:
                self.lower_point = self._point_at(multiple)
