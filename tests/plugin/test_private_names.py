"""The private names of other libraries that the plugin relies on, for want of public ones. Each fails here by name."""

from operator import attrgetter

import pytest
import torch
from anomalib.engine import Engine
from anomalib.models import Patchcore
from anomalib.post_processing import PostProcessor
from lightning.pytorch import Trainer

from tests.plugin.parts import QUIET, model

OWNERS = {
    "Engine": Engine,
    "Trainer": lambda: Trainer(**QUIET),
    "PostProcessor": PostProcessor,
    "Patchcore": lambda: model(Patchcore, pre_trained=False),
    "mkldnn": lambda: torch.ops.mkldnn if torch.backends.mkldnn.is_available() else pytest.skip("no oneDNN"),
}


@pytest.mark.parametrize(
    ("name", "needed_for"),
    [
        ("Engine._cache.args", "one device unless more are asked for"),
        ("Engine._setup_trainer", "the same"),
        ("Trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor", "uneven shards"),
        ("PostProcessor._checkpoint_config_keys", "keeping false_alarm_rate"),
        ("PostProcessor._image_threshold", "thresholds at a false-alarm rate"),
        ("PostProcessor._pixel_threshold", "the same"),
        ("PostProcessor._image_threshold_metric", "the same"),
        ("PostProcessor._pixel_threshold_metric", "the same, and bounded_metrics"),
        ("Patchcore._is_fitted", "fitting before each validation"),
        ("Patchcore._trainer", "telling whether a trainer is attached"),
        ("mkldnn._convolution_pointwise.binary", "the speed of bfloat16"),
        ("mkldnn._reorder_convolution_weight", "the same"),
    ],
)
def test_a_private_name_is_still_there(name, needed_for):
    owner, _, path = name.partition(".")
    try:
        attrgetter(path)(OWNERS[owner]())
    except AttributeError:
        pytest.fail(f"{name} is gone. It is needed for {needed_for}.")
