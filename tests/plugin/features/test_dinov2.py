import huggingface_hub
import pytest
import skimage.data
import torch
from torch.nn import functional

from tt_patchcore import TTPatchcore
from tt_patchcore.features.weights import _PINNED, DownloadError

DINO = "facebook/dinov2-small"


def photo(*size):
    image = torch.tensor(skimage.data.coffee()).permute(2, 0, 1)[None] / 64 - 2
    return functional.interpolate(image, size, mode="bilinear", antialias=True)


@pytest.fixture(scope="module")
def view():
    return TTPatchcore(DINO).eval().model.views[0]


def test_patches_are_the_mean_of_the_tokens_that_transformers_gives(view):
    from transformers import Dinov2Model

    theirs, image = Dinov2Model.from_pretrained(DINO).eval(), photo(98, 154)
    with torch.no_grad():
        states = theirs(image, output_hidden_states=True).hidden_states  # the first is the embedding
        tokens = [functional.normalize(theirs.layernorm(states[block + 1])[0, 1:], dim=1) for block in (3, 5, 7)]
    torch.testing.assert_close(view.patches(view.embed(image)).rows[0], sum(tokens) / 3, atol=2e-5, rtol=0)
    assert len(view.feature_extractor.feature_extractor.blocks) == 8


def test_any_size_takes_the_nearest_grid_and_the_fused_copy_agrees(view):
    image, fused = photo(100, 147), TTPatchcore(DINO, precision="bfloat16").eval().model.views[0]
    exact = view.embed(image)
    assert exact.shape == (1, 384, 7, 11)
    assert (fused.embed(image) - exact).norm(dim=1).mean() < 0.03  # good patches lie about 0.25 apart


def test_the_hubs_file_works_offline_and_a_failed_download_names_cause_and_cure(view, monkeypatch):
    file = huggingface_hub.hf_hub_download(DINO, "model.safetensors", revision=_PINNED[DINO][1])
    expected = view.embed(image := photo(56, 56))

    def no_network(*_, **__):
        raise ConnectionError("no route to host")

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", no_network)
    assert torch.equal(TTPatchcore(DINO, backbone_weights=file).model.views[0].embed(image), expected)
    offline = TTPatchcore(DINO, ["blocks.0"])
    for use in (lambda: offline.model.views[0].embed(image), offline.state_dict):
        with pytest.raises(DownloadError, match=r"no route to host.*backbone_weights"):
            use()
    with pytest.raises(ValueError, match="Choose from"):
        TTPatchcore(DINO, ["layer2"])
