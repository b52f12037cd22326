import re
from pathlib import Path

import huggingface_hub
import pytest
import timm
import torch

from tt_patchcore.features import sharing
from tt_patchcore.features.weights import DownloadError
from tt_patchcore.inspection.inference import new_model


def digests(model):
    return [sharing.digest_of(view.feature_extractor.feature_extractor) for view in model.model.views]


def test_the_download_errors_advice_gives_the_default_model(monkeypatch):
    expected, download = digests(new_model()), huggingface_hub.hf_hub_download

    def no_network(*_, **__):
        raise ConnectionError("no route to host")

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", no_network)
    with pytest.warns(UserWarning, match="--backbone_weights weights") as warned:
        new_model()
    advice = re.findall(r"`hf download (\S+) (\S+) --revision (\w{40}) --local-dir (\S+)`", str(warned[-1].message))
    for repo, file, revision, folder in advice:
        Path(folder).mkdir(parents=True)
        Path(folder, file).symlink_to(download(repo, file, revision=revision))
    assert digests(new_model(backbone_weights="weights")) == expected

    lone = "weights/dinov2-small/model.safetensors"
    with pytest.raises(DownloadError, match="weights of resnet18"):
        new_model(backbone_weights=lone)
    torch.save(timm.create_model("resnet18").state_dict(), "weights/tuned.pth")
    with pytest.raises(ValueError, match=r"tuned\.pth differ, and each fits resnet18"):
        new_model(backbone_weights="weights")
    with pytest.raises(ValueError, match="holds no weights of resnet18"):
        new_model(backbone_weights="weights/dinov2-small")
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    assert digests(new_model(backbone_weights=lone)) == expected
