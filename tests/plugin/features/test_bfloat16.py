import pytest
import timm
import torch
from torch import nn

from tests.plugin.parts import images, raw
from tt_patchcore import TTPatchcore
from tt_patchcore.features import bfloat16
from tt_patchcore.features.backbones import pad_each_size
from tt_patchcore.features.fusing import FusedConv, fuse


@pytest.mark.parametrize("name", ["resnet18", "tf_efficientnet_lite0", "tf_mobilenetv3_small_075", "regnety_002"])
def test_a_fused_network_computes_the_same_at_even_and_odd_sizes(name):
    torch.manual_seed(0)
    network = timm.create_model(name, features_only=True, exportable=True, out_indices=(2, 3))
    pad_each_size(network)
    for norm in (module for module in network.modules() if isinstance(module, nn.BatchNorm2d)):
        for values in (norm.weight, norm.bias, norm.running_mean, norm.running_var):
            nn.init.uniform_(values, 0.2, 1)
    batches = [torch.randn(2, 3, 64, 64), torch.randn(1, 3, 67, 50)]
    with torch.no_grad():
        expected = [network.eval()(batch) for batch in batches]
        fused = fuse(network)
        for batch, layers in zip(batches, expected, strict=True):
            for ours, theirs in zip(fused(batch), layers, strict=True):
                torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-4 * float(theirs.abs().max()))
    kinds = {type(module) for module in fused.modules()}
    assert FusedConv in kinds
    assert nn.BatchNorm2d not in kinds


def test_a_checkpoint_switches_precision_either_way(checkpoint, trained, parts):
    batch = images(parts / "part/test")
    quick = TTPatchcore.load_from_checkpoint(checkpoint, precision="bfloat16")
    expected, result = raw(trained, batch), raw(quick, batch)
    rounded = not torch.allclose(result.pred_score, expected.pred_score, rtol=2e-4, atol=0)
    assert rounded == bfloat16.is_fast(torch.device("cpu"))
    torch.testing.assert_close(result.pred_score, expected.pred_score, rtol=0.1, atol=0)
    assert (result.anomaly_map.dtype, quick.cloud.dtype) == (torch.float32, torch.float32)

    quick.save("quick.ckpt")
    assert torch.equal(raw(TTPatchcore.load_from_checkpoint("quick.ckpt"), batch).pred_score, result.pred_score)
    back = TTPatchcore.load_from_checkpoint("quick.ckpt", precision="float32")
    assert torch.equal(raw(back, batch).pred_score, expected.pred_score)
    exported = torch.load(quick.to_torch("."), weights_only=False)["model"]
    assert torch.equal(raw(exported, batch).pred_score, result.pred_score)


def test_new_weights_reach_the_copy(checkpoint):
    inner, batch = TTPatchcore.load_from_checkpoint(checkpoint, precision="bfloat16").model, torch.rand(1, 3, 64, 64)
    assert inner.views[0].embed(batch).any()
    inner.feature_extractor.load_state_dict({name: 0 * v for name, v in inner.feature_extractor.state_dict().items()})
    assert not inner.views[0].embed(batch).any()


def test_without_the_instructions_it_computes_in_float32(checkpoint, trained, parts, monkeypatch):
    monkeypatch.setenv("ONEDNN_MAX_CPU_ISA", "AVX2")
    monkeypatch.setattr(bfloat16, "is_fast", bfloat16.is_fast.__wrapped__)
    module, batch = TTPatchcore.load_from_checkpoint(checkpoint, precision="bfloat16"), images(parts / "held")[:2]
    torch.testing.assert_close(raw(module, batch).anomaly_map, raw(trained, batch).anomaly_map, rtol=2e-4, atol=0)
