import numpy as np
import pytest
import torch

from tests.helpers import randn
from tt_patchcore.images.alterations import EVERYDAY, alter, copy_numbers, parse_tolerate


@pytest.mark.parametrize(
    ("photos", "kinds", "copies"), [(200, EVERYDAY, 100), (20, EVERYDAY, 32), (4, ["rotation"], 96)]
)
def test_copies_are_numbered_through_all_photos(photos, kinds, copies):
    assert [number for place in range(photos) for number in copy_numbers(place, photos, kinds)] == list(range(copies))
    assert not copy_numbers(0, photos, [])


def test_a_turn_invents_no_border_and_light_changes_no_colour():
    photo = torch.tensor([0.6, 0.4, 0.2])[:, None, None].expand(3, 40, 70)
    gains = []
    for number in range(12):
        gain = alter(photo, ["light", "focus", "rotation"], number, 0) / photo
        assert gain.max() - gain.min() < 1e-4
        gains.append(float(gain.mean()))
    assert 0.7 < min(gains) < 0.9 < 1.1 < max(gains) <= 1.3


def test_rotations_cover_the_circle_about_the_middle():
    photo = torch.zeros(3, 61, 61)
    photo[:, 29:32, 41:44] = 1
    spots = np.array([np.argwhere(alter(photo, ["rotation"], n, 0)[0].numpy() > 0.5).mean(0) - 30 for n in range(24)])
    assert np.hypot(*spots.T) == pytest.approx(12, abs=0.7)
    assert np.diff(np.sort(np.degrees(np.arctan2(*spots.T)))).max() < 28


def test_nothing_from_outside_the_roi_reaches_a_copy():
    inside = np.zeros((24, 32), bool)
    inside[4:20, 6:20] = True
    photo, cluttered = (randn(3, 48, 64, seed=seed).sigmoid() for seed in (0, 1))
    cluttered[:, 8:40, 12:40] = photo[:, 8:40, 12:40]
    for number in range(8):
        kinds = (*EVERYDAY, "rotation")
        assert torch.equal(alter(photo, kinds, number, 0, inside), alter(cluttered, kinds, number, 0, inside))


def test_an_unknown_kind_is_refused():
    assert (parse_tolerate("jpeg"), parse_tolerate(["none"])) == (["jpeg"], [])
    with pytest.raises(ValueError, match=r"no 'blur'.*focus"):
        parse_tolerate(["blur"])
