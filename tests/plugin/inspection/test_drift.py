from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tt_patchcore.inspection.drift import Drift, _Ellipsoid


def looks(rng, count):
    """Good parts vary much along the first three axes, and a little along all."""
    return 5 + rng.normal(size=(count, 64)) * np.r_[[3.0] * 3, [0.2] * 61]


def watch(usual):
    return Drift(SimpleNamespace(model=SimpleNamespace(frame_check=SimpleNamespace(usual=torch.tensor(usual)))))


def alarms(drift, line):
    return [drift.add(SimpleNamespace(look=look)) is not None for look in line]


def test_the_distance_is_mahalanobis_with_a_ridge():
    *usual, look = looks(np.random.default_rng(0), 10)
    scatter, offset = 8 * np.cov(np.array(usual).T), look - np.mean(usual, 0)
    ridge = np.trace(scatter) / 9
    expected = np.sqrt(ridge * offset @ np.linalg.solve(scatter + ridge * np.eye(64), offset))
    assert _Ellipsoid(np.array(usual)).distance(look) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(5))
def test_a_common_shift_is_noticed_and_forgotten_and_gross_defects_are_not_drift(seed):
    rng = np.random.default_rng(seed)
    drift, line = watch(looks(rng, 20)), looks(rng, 200)
    line[::10] += 20
    line[101:106] += 20
    assert not any(alarms(drift, line))
    noticed = alarms(drift, looks(rng, 30) + 0.6)  # smaller than the distance between two good parts
    assert not any(noticed[:5]) and all(noticed[20:]) and "Check the light" in drift.message
    assert not any(alarms(drift, looks(rng, 40))[20:])


@pytest.mark.parametrize("usual", [np.empty(0), np.eye(4, 64), np.ones((30, 64))])
def test_a_model_with_too_few_different_looks_says_that_it_does_not_watch(usual):
    drift = watch(usual)
    assert not drift.watching and not any(alarms(drift, np.zeros((30, 64))))
