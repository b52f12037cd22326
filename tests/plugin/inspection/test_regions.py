import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage import filters, measure, morphology

from tt_patchcore.verdict.regions import find_regions


def hills(seed):
    return filters.gaussian(np.random.default_rng(seed).random((40, 70)) ** 30, 2).astype(np.float32)


@given(st.integers(0, 999), st.floats(0.5, 0.8), st.integers(0, 60))
def test_regions_are_the_connected_parts_above_the_threshold(seed, share, min_area):
    heat = hills(seed)
    threshold = share * float(heat.max())
    regions, mask = find_regions(heat, threshold, 2 * heat, min_area)
    parts = [part for part in measure.regionprops(measure.label(heat >= threshold), heat) if part.area >= min_area]
    parts.sort(key=lambda part: -part.intensity_max)
    boxes = [(region.y, region.x, region.y + region.height, region.x + region.width) for region in regions]
    assert boxes == [part.bbox for part in parts]
    assert [region.area for region in regions] == [part.area for part in parts]
    assert [region.peak for region in regions] == pytest.approx([2 * part.intensity_max for part in parts])
    assert mask.sum() == sum(part.area for part in parts)


@given(st.integers(0, 999), st.sampled_from([0.9999, 1.5, np.inf]))
def test_a_map_that_hardly_reaches_the_threshold_still_outlines_its_peak(seed, share):
    heat = hills(seed)
    [_], mask = find_regions(heat, share * float(heat.max()), heat)
    assert mask.flat[heat.argmax()]
    assert heat[mask].min() >= 0.85 * heat.max()
    assert heat[morphology.dilation(mask, np.ones((3, 3))) & ~mask].max() < 0.85 * heat.max()


def test_a_gross_defect_is_outlined_at_half_its_height_and_a_mild_one_is_kept():
    y, x = np.mgrid[:100, :200]
    heat = 10 * np.clip(1 - np.hypot(y - 50, x - 50) / 41, 0, 1) + 1.5 * (np.hypot(y - 20, x - 150) < 3)
    gross, mild = find_regions(heat, 1, heat)[0]
    assert (gross[:4], mild[:4]) == ((30, 30, 41, 41), (148, 18, 5, 5))
