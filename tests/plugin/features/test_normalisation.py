import pytest
import torch
from anomalib.models import Patchcore

from tests.plugin.parts import LITE, SIZE, fit_by_hand, images, model, raw
from tt_patchcore import TTPatchcore

WHITE = torch.ones(1, 3, 40, 40)
BY_IMAGENET = [(1 - 0.485) / 0.229, (1 - 0.456) / 0.224, (1 - 0.406) / 0.225]


def white_becomes(module):
    return pytest.approx(module.pre_processor(WHITE)[0, :, 0, 0].tolist(), rel=1e-5)


def test_each_backbone_is_normalised_by_its_weights_record():
    shared = TTPatchcore.configure_pre_processor((64, 64), (48, 48))
    for options in ({}, {"image_size": 64}, {"pre_processor": shared}):
        assert white_becomes(TTPatchcore(LITE["backbone"], **options)) == [1, 1, 1]
    assert white_becomes(TTPatchcore("resnet18", pre_processor=shared)) == BY_IMAGENET


def test_a_pre_processor_of_the_users_is_kept_with_a_warning():
    module = model(pre_processor=Patchcore.configure_pre_processor((64, 64)))
    with pytest.warns(UserWarning, match=r"was trained with mean=\[0.5, 0.5, 0.5\]"):
        module.forget_training()
    assert white_becomes(module) == BY_IMAGENET


def test_a_stored_lite0_keeps_imagenets_normalisation(parts):
    old = model(pre_processor=Patchcore.configure_pre_processor((SIZE, SIZE)), solver_options={"rounds": 1})
    batch = images(parts / "part/train")[:4]
    fit_by_hand(old, batch).save("old.ckpt")
    stored = torch.load("old.ckpt")  # as format 2 wrote a model that was given an image_size
    del stored["tt_patchcore"]["normalisation"]
    stored["hyper_parameters"]["image_size"] = (SIZE, SIZE)
    torch.save(stored, "old.ckpt")
    for given in ({}, {"pre_processor": TTPatchcore.configure_pre_processor((SIZE, SIZE))}):
        TTPatchcore.load_from_checkpoint("old.ckpt", **given).save("again.ckpt")
        loaded = TTPatchcore.load_from_checkpoint("again.ckpt", **given)
        assert white_becomes(loaded) == BY_IMAGENET
        assert torch.equal(raw(loaded, batch).pred_score, raw(old, batch).pred_score)
