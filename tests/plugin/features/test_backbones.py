import pytest
import safetensors.torch
import skimage.data
import timm
import torch

from tests.plugin.parts import datamodule, engine, model
from tt_patchcore.features import backbones


def test_lite0_has_its_imagenet_weights():
    network = timm.create_model(backbones.LITE0).eval()
    backbones.BackboneWeights(network, backbones.LITE0, True, None)
    for photo, label in ((skimage.data.chelsea(), 285), (skimage.data.coffee(), 967)):
        image = torch.tensor(photo).permute(2, 0, 1)[None] / 127.5 - 1
        assert (
            network(torch.nn.functional.interpolate(image, (224, 224), mode="bilinear", antialias=True)).argmax()
            == label
        )
    cut = model().model.feature_extractor.feature_extractor
    assert len(cut.blocks) == 5
    assert all(torch.equal(tensor, network.state_dict()[name]) for name, tensor in cut.state_dict().items())


@pytest.mark.parametrize(
    ("name", "layer", "file"),
    [
        ("resnet18", "layer2", "w.pth"),
        ("convnext_atto", "stages.1", "w.safetensors"),
        ("test_vit", "blocks.2", "w.pth"),
    ],
)
def test_a_whole_networks_file_gives_its_features(name, layer, file):
    network, batch = timm.create_model(name).eval(), torch.rand(1, 3, 160, 160)
    (safetensors.torch.save_file if "safe" in file else torch.save)(network.state_dict(), file)
    ours = model(backbone=name, layers=[layer], backbone_weights=file).model.feature_extractor(batch)[layer]
    index = 2 if "vit" in name else -3  # from the end, since releases of timm differ in whether a stem counts
    theirs = network.forward_intermediates(batch, indices=[index], norm="vit" in name, intermediates_only=True)[0]
    torch.testing.assert_close(ours, theirs, rtol=1e-3, atol=1e-4)


def test_bad_weight_files_are_refused(tmp_path):
    torch.save(timm.create_model("resnet10t").state_dict(), "other.pth")
    torch.save(torch.nn.Linear(1, 1), "pickled.pth")
    (tmp_path / "cut.pth").write_bytes((tmp_path / "other.pth").read_bytes()[:999])
    for file, message in {
        "other.pth": "does not fit",
        "pickled.pth": "more than tensors",
        "cut.pth": "damaged",
        "none.pth": "not a file",
    }.items():
        with pytest.raises((ValueError, FileNotFoundError), match=f"{file}.*{message}"):
            model(backbone="resnet18", layers=["layer2"], backbone_weights=file)


def test_a_download_is_used_and_its_failure_never_leaves_random_weights(parts, monkeypatch):
    create, hub = timm.create_model, []

    def create_model(name, pretrained=False, **options):
        if pretrained and not hub:
            raise ConnectionError("no route to host")
        return hub[0] if pretrained else create(name, **options)

    monkeypatch.setattr(timm, "create_model", create_model)
    module = model(backbone="resnet10t", layers=["layer2"])
    for use in (lambda: engine().fit(module, datamodule=datamodule(parts)), module.state_dict):
        with pytest.raises(
            RuntimeError, match=r"no route to host.*offline.*hf download timm/resnet10t.*backbone_weights"
        ):
            use()
    hub.append(create("resnet10t"))
    module.model.views[0].embed(torch.rand(1, 3, 64, 64))
    assert torch.equal(module.model.feature_extractor.feature_extractor.conv1[0].weight, hub[0].conv1[0].weight)
