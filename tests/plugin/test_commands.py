import csv
import json
import shutil
from pathlib import Path

import pytest
import torch
from anomalib.cli import AnomalibCLI
from PIL import Image
from sklearn.metrics import average_precision_score, roc_auc_score

from tests.helpers import ROOT, distances, randn
from tests.plugin.parts import LITE, engine, images
from tt_patchcore import TTPatchcore
from tt_patchcore.benchmark import banks, runner
from tt_patchcore.cli import main
from ttpc._group import Group


def table(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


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


def test_predict_agrees_with_the_engine_and_goes_on_past_a_bad_file(checkpoint, trained, parts, capsys):
    shutil.copytree(parts / "part/test", "零件")
    shutil.copy("零件/spot/000.png", "=cmd.png")
    Path("零件/good/002.png").write_bytes(b"junk")
    assert main(["predict", checkpoint, "零件", "=cmd.png", "missing.png", "--output", "零件/out"]) == 1
    assert "002.png" in capsys.readouterr().err
    rows, expected = table("零件/out/predictions.csv"), engine().predict(trained, data_path=parts / "part/test")
    assert [row["file"] for row in rows[8:]] == ["零件/spot/003.png", "'=cmd.png", "missing.png"]
    assert [number for number, row in enumerate(rows) if row["verdict"] == "error"] == [2, 10]
    for row, batch in zip(rows, expected, strict=False):
        if row["score"]:
            assert float(row["score"]) == pytest.approx(float(batch.pred_score), abs=1e-4)
            assert row["verdict"] == ("defective" if batch.pred_label else "good") or abs(batch.pred_score - 0.5) < 1e-4
    assert len(list(Path("零件/out/heat_maps").rglob("*.png"))) == 9
    Path("零件/good/002.png").unlink()
    assert main(["predict", checkpoint, "零件", "--output", "零件/out", "--heat_maps", "false"]) == 0
    assert len(table("零件/out/predictions.csv")) == 8


def test_the_demo_finds_its_painted_defects(capsys):
    assert main(["demo", "--output", "démo"]) == 0
    text = capsys.readouterr().out
    assert "painted, not real" in text
    assert float(text.split("pixel_AUROC")[1].split()[0]) > 0.95
    assert Image.open("démo/heat_maps/01_painted.png.png").size == (256, 128)


def test_the_batched_greedy_picks_what_the_plain_one_does():
    points = randn(500, 6, dtype=torch.float64)
    chosen = banks.greedy_coreset(points, 60, Group(points.device, 0), shortlist=16)
    for count in range(1, 60):
        assert torch.equal(chosen[count], points[distances(points, chosen[:count]).amin(1).argmax()])


def test_the_benchmark_resumes_and_compares_equal_sizes(parts, monkeypatch, capsys):
    names = ["tt", "tt-paper", "tt-int8", "coreset", "kmeans-whitened", "random", "all"]
    words = ["benchmark", "--root", str(parts), "--backbone", LITE["backbone"], "--output", "out", "--banks", *names]
    words += ["--ratios", "0.001", "--seeds", "2", "--paper_options.steps=3", "--show_paper"]
    measure, calls = runner.measure, []

    def interrupted(run, features, *rest):
        calls.append((run, features))
        if len(calls) == 5:
            raise KeyboardInterrupt
        return measure(run, features, *rest)

    monkeypatch.setattr(runner, "measure", interrupted)
    with pytest.raises(KeyboardInterrupt):
        main(words)
    assert main(words) == 0
    rows = table("out/results.csv")
    assert (len(rows), len(calls)) == (13, 14)
    assert all(0.85 < int(row["bytes"]) / (16 * 152 * 4) <= 1.002 for row in rows if row["bank"] != "all")
    assert "the paper's TT, 15 categories | 0.415 | 0.972" in Path("out/results.md").read_text("utf-8")

    features, row = calls[0][1], next(row for row in rows if row["bank"] == "all")
    scores = torch.cdist(features.test.flatten(0, 2), features.train).amin(1).view(-1, 1, 32, 32)
    maps = TTPatchcore(**LITE).model.anomaly_map_generator(scores, (256, 256)).flatten()
    assert float(row["image_AUROC"]) == roc_auc_score(features.labels, scores.flatten(1).amax(1))
    assert float(row["pixel_AUPRC"]) == pytest.approx(average_precision_score(features.masks.flatten(), maps), abs=1e-3)

    assert main([*words, "--layers", "blocks.1"]) == 2
    assert "results for other layers" in capsys.readouterr().err
    assert len(json.loads(Path("out/state.json").read_bytes())["rows"]) == 13


def test_the_papers_config_names_the_missing_categories(parts, capsys):
    assert main(["benchmark", "--config", str(ROOT / "configs/paper_mvtec.yaml"), "--root", str(parts)]) == 2
    assert "no category bottle, cable" in capsys.readouterr().err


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
