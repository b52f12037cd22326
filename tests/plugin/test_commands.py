from pathlib import Path

import pytest
import torch
from anomalib.cli import AnomalibCLI

from tests.helpers import ROOT
from tests.plugin.parts import images
from tt_patchcore import TTPatchcore


def anomalib(command, config, *words):
    return AnomalibCLI([command, "--config", str(ROOT / "configs" / config), *map(str, words)])


def test_anomalibs_commands_take_the_config(parts):
    data = ("--data.root", parts, "--data.category", "part")
    trained = anomalib(
        "train", "offline.yaml", *data, "--model.coreset_sampling_ratio", 0.002, "--model.solver_options.rounds", 2
    )
    saved, metrics = ("--ckpt_path", trained.engine.best_model_path), dict(trained.engine.trainer.callback_metrics)
    assert metrics["image_AUROC"] == 1
    assert anomalib("test", "offline.yaml", *data, *saved).engine.trainer.callback_metrics == metrics
    anomalib("predict", "offline.yaml", "--data", parts / "held/000.png", *saved, "--default_root_dir", "predicted")
    assert len(list(Path("predicted").rglob("*.png"))) == 1
    anomalib("export", "offline.yaml", "--export_type", "torch", "--export_root", "exported", *saved)
    assert Path("exported/weights/torch/model.pt").exists()


def test_the_folder_config_needs_only_good_parts(parts):
    run = anomalib(
        "train", "folder.yaml", "--data.root", parts, "--data.normal_dir", "held", "--model.solver_options.rounds", 1
    )
    assert (
        TTPatchcore.load_from_checkpoint(run.engine.best_model_path)
        .eval()(images(parts / "part/test/spot"))
        .pred_label.all()
    )


@pytest.mark.parametrize("config", ["offline.yaml", "folder.yaml"])
@pytest.mark.usefixtures("two_threads")
def test_a_config_gives_the_same_bank_each_time(config, parts):
    data = ("--data.category", "part") if config == "offline.yaml" else ("--data.normal_dir", "held")
    small = ("--model.coreset_sampling_ratio", 0.002, "--model.solver_options.rounds", 1, "--model.visualizer", "false")
    clouds = []
    for state in (1, 2):  # as in two processes
        torch.manual_seed(state)
        words = ("--data.root", parts, *data, *small, "--data.train_batch_size", 2, "--trainer.limit_train_batches", 2)
        clouds.append(anomalib("fit", config, *words).model.cloud)
    assert all(map(torch.equal, *(cloud.cores for cloud in clouds)))


def test_the_default_config_builds_without_a_network():
    assert (
        AnomalibCLI(["train", "--config", str(ROOT / "configs/default.yaml")], run=False).model.model.backbone
        == "wide_resnet50_2"
    )


def test_transistor_at_1000x(data):
    words = (
        "--data.root",
        data / "mvtec",
        "--data.category",
        "transistor",
        "--model.coreset_sampling_ratio",
        0.001,
        "--model.visualizer",
        "false",
    )
    metrics = anomalib("train", "offline.yaml", *words).engine.trainer.callback_metrics
    floors = {"image_AUROC": 0.97, "pixel_AUROC": 0.975, "pixel_AUPRC": 0.70, "pixel_P_at_R90": 0.47}
    assert {name: metrics[name] for name, floor in floors.items() if metrics[name] < floor} == {}
