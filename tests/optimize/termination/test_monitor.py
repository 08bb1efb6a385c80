"""The monitor alone, on made-up trials."""

from types import SimpleNamespace

import numpy as np
import pytest

from trsub import Status
from trsub.optimize.status import Success
from trsub.optimize.step.outcome import TrialOutcome
from trsub.optimize.step.radius import Trial
from trsub.optimize.step.region import Iterate
from trsub.optimize.termination.gradient_accuracy import GradientAccuracy
from trsub.optimize.termination.kinks import NearbyGradients
from trsub.optimize.termination.monitor import Monitor, Remedy
from trsub.optimize.termination.noise import NoiseProbe
from trsub.optimize.termination.tolerances import Tolerances
from trsub.space import space_of


def new_monitor(**tolerances):
    return Monitor(Tolerances(**tolerances), GradientAccuracy(), space_of("x", [0.0]))


def point(f, g):
    return SimpleNamespace(
        f=f, optimality=g, gradient_norm=g, max_g_times_x=g, x_norm=1.0
    )


def judge(monitor, trial, sy, decrease, at, trial_point=None):
    outcome = TrialOutcome(trial, decrease, sy, has_gradient=trial_point is not None)
    return monitor.judge_trial(outcome, at, trial_point)


def newton_step(monitor, g, new_g, decrease=None):
    """Return the verdict on a step from x = g to x = new_g on ``1 + x**2 / 2``."""
    length, reduction = g - new_g, (g * g - new_g * new_g) / 2
    trial = Trial(1.0, length, reduction, reduction, -g * length)
    at = point(1 + new_g**2 / 2, new_g)
    return judge(monitor, trial, length**2, decrease or reduction, at)


def test_three_negligible_predictions_in_a_row_are_a_success():
    monitor, slopes = new_monitor(), [1, 1e-2, 1e-6, 1e-7, 1e-8]
    verdicts = [newton_step(monitor, *slopes[i : i + 2]) for i in range(4)]
    assert verdicts == [None, None, None, Success.SMALL_GRADIENT]


def test_gtol_needs_no_more_evidence():
    assert newton_step(new_monitor(gtol=0.1), 1, 0.1) is Success.GTOL


@pytest.mark.parametrize(("decrease", "verdict"), [(1e-16, Success.FTOL), (-1e-16, None)])
def test_ftol_needs_a_decrease(decrease, verdict):
    assert newton_step(new_monitor(ftol=1e-9), 1e-8, 1e-9, decrease) is verdict


def test_increases_proportional_to_the_slope_give_a_probe_and_then_wrong_gradient():
    monitor, at = new_monitor(), point(1.0, 1.0)
    verdicts = [
        judge(monitor, Trial(t, t, -t, t / 2, -t), 0.0, -t, at, at)
        for t in (1, 0.5, 0.25, 0.125)
    ]
    assert verdicts == [None, None, None, Remedy.MEASURE_NOISE]
    rising_line = NoiseProbe([1 + k / 1024 for k in range(1, 13)])
    assert monitor.judge_noise_probe(rising_line, at) is Status.WRONG_GRADIENT


def test_ftol_is_not_met_by_a_step_to_the_far_side_of_the_minimum():
    across = Trial(2.0, 2.0, 1e-12, 1.0, -2.0)
    assert judge(new_monitor(ftol=1e-9), across, 4.0, 1e-12, point(1.5, 1)) is None


@pytest.mark.parametrize(("precision", "increase"), [(1e-16, 0.0), (1e-6, 1e-9)])
def test_a_decrease_estimated_from_slopes_that_f_never_shows_is_no_progress(
    precision, increase
):
    monitor, trial = new_monitor(gtol=0), Trial(1e-6, 1e-6, 1e-6, 1e-6, -1e-6)
    monitor.record_evaluation(precision, cost=1.0)
    monitor._remaining.total_decrease = 1.0
    verdicts = [
        judge(monitor, trial, 0.0, -increase, point(1 + k * increase, 1.0))
        for k in range(20)
    ]
    assert Remedy.MEASURE_NOISE in verdicts


def test_the_number_of_stored_gradients_is_bounded():
    nearby = NearbyGradients(space_of("x", [0.0]))
    for g in np.linspace(1, 2, 200):
        nearby.add(Iterate(np.ones(1), 1.0, np.array([g]), None, g, g))
    assert len(nearby.gradients) <= 50


def test_gradients_from_far_apart_are_no_kink():
    monitor = new_monitor()

    def show(f, decrease, g):
        at = Iterate(np.ones(1), f, np.array([g]), None, 1.0, 1.0)
        trial = Trial(1.0, decrease, decrease, decrease, -decrease)
        judge(monitor, trial, 0.0, decrease, point(f, 1.0), at)

    show(2.0, 1.0, 1.0)
    show(2.0, 1e-9, 1.0)
    show(2.0, 1e-9, -1.0)
    assert monitor._nearby_gradients.hull_contains_zero()
    show(1.0, 1.0, -1.0)
    show(1.0, 1e-9, -1.0)
    assert not monitor._nearby_gradients.hull_contains_zero()


@pytest.mark.parametrize(("slope", "is_minimum"), [(3e-3, False), (3e-5, True)])
def test_a_kink_with_a_descent_direction_is_no_minimum(slope, is_minimum):
    nearby = NearbyGradients(space_of("x", [0.0, 0.0]))
    for side in (1, -1):
        nearby.add(Iterate(np.ones(2), 1.0, np.array([side, slope]), None, 1.0, 1.0))
    assert nearby.hull_contains_zero() == is_minimum
