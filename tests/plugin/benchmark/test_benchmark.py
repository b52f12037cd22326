import json
import shutil
from pathlib import Path

import pytest
import torch
from anomalib.metrics.aupro import _AUPRO
from sklearn.metrics import average_precision_score, roc_auc_score

from tests.helpers import ROOT, distances, randn
from tests.plugin.parts import LITE, table
from tt_patchcore import Inspector, TTPatchcore
from tt_patchcore.bank.settings import BankSettings
from tt_patchcore.benchmark import banks, runs, scores
from tt_patchcore.benchmark.rivals import Storage
from tt_patchcore.cli import main
from tt_patchcore.images.finding import find_images
from ttpc.support.group import Group


def test_the_batched_greedy_picks_what_the_plain_one_does():
    points = randn(500, 6, dtype=torch.float64)
    chosen = banks.greedy_coreset(points, 60, Group(points.device, 0), shortlist=16)
    for count in range(1, 60):
        assert torch.equal(chosen[count], points[distances(points, chosen[:count]).amin(1).argmax()])


def test_the_benchmark_resumes_and_compares_equal_sizes(parts, monkeypatch, capsys):
    names = ["tt", "tt-paper", "tt-int4", "coreset-pq", "kmeans-int8-whitened", "random", "all"]
    words = ["benchmark", "--root", str(parts), "--backbone", LITE["backbone"], "--output", "out", "--banks", *names]
    words += ["--ratios", "0.001", "--seeds", "2", "--paper_options.steps=3", "--show_paper"]
    measure, calls = runs.measure, []

    def interrupted(run, features, *rest):
        calls.append((run, features, rest[0]))
        if len(calls) == 5:
            raise KeyboardInterrupt
        return measure(run, features, *rest)

    monkeypatch.setattr(runs, "measure", interrupted)
    assert main(words) == 130
    assert main(words) == 0
    rows = table("out/results.csv")
    assert (len(rows), len(calls)) == (13, 14)
    assert all(0.85 < int(row["bytes"]) / (16 * 152 * 4) <= 1.002 for row in rows if row["bank"] != "all")
    assert "the paper's TT, 15 categories | 0.415 | 0.972" in Path("out/results.md").read_text("utf-8")

    (_, features, photos), row = calls[0], next(row for row in rows if row["bank"] == "all")
    scores = torch.cdist(features.test.flatten(0, 1), features.train).amin(1).view(-1, 1, 32, 32)
    maps = TTPatchcore(**LITE).model.anomaly_map_generator(scores, (256, 256)).flatten()
    assert float(row["image_AUROC"]) == roc_auc_score(photos.labels, scores.flatten(1).amax(1))
    assert float(row["pixel_AUPRC"]) == pytest.approx(
        average_precision_score(photos.masks((256, 256)).flatten(), maps), abs=1e-3
    )

    assert main([*words, "--layers", "blocks.1"]) == 2
    assert "results for other layers" in capsys.readouterr().err
    assert len(json.loads(Path("out/state.json").read_bytes())["rows"]) == 13


@pytest.mark.parametrize(("kind", "error"), [("int8", 0.006), ("int4", 0.12), ("pq", 0.37)])
@pytest.mark.parametrize("nbytes", [4_000, 20_000])
def test_rivals_fill_their_bytes_with_as_few_values_as_they_claim(kind, error, nbytes):
    points, size = 5 + randn(6000, 16), BankSettings(nbytes=nbytes)
    assert 0.99 * nbytes < banks.fit_bank(f"random-{kind}-whitened", points, size, 0, {}).nbytes <= nbytes
    rows = Storage(kind, 16, nbytes).rounded(points[:2000], Group(points.device, 0))
    assert error / 2 < (rows - points[:2000]).square().mean().sqrt() < error
    if kind == "pq":
        assert 200 < len(rows[:, 4:8].unique(dim=0)) <= 256


def test_aupro_equals_anomalibs():
    masks = torch.nn.functional.avg_pool2d(randn(4, 48, 48), 5, 1, 2) > 0.35
    maps = torch.sigmoid(randn(4, 48, 48, seed=1) + masks * torch.linspace(0, 3, 48))
    theirs = _AUPRO()(maps, masks.float())
    assert scores.region_overlap_area(maps.numpy(), masks.numpy()) == pytest.approx(float(theirs), abs=2e-3)


def test_the_benchmark_takes_bytes_a_size_and_positions(parts, capsys):
    words = ["benchmark", "--root", str(parts), "--backbone", LITE["backbone"], "--output", "out", "--seeds", "1"]
    words += ["--banks", "tt-int8", "coreset", "--bank_bytes", "9000", "--image_size", "64"]
    assert main([*words, "--position_weight", "1"]) == 0
    assert "## 9,000 bytes" in capsys.readouterr().out
    assert [int(row["parameters"]) for row in table("out/results.csv")][1] == 14 * 154 + 1
    assert main(words) == 2
    assert "other position_weight" in capsys.readouterr().err


def test_whole_models_are_counted_at_their_own_thresholds_on_a_set_without_masks(parts, capsys):
    shutil.copytree(parts / "part", "line", ignore=shutil.ignore_patterns("ground_truth"))
    ours = {**LITE, "layers": list(LITE["layers"]), "bank_bytes": 20_000, "solver_options": {"rounds": 1}}
    Path("ours.yaml").write_text(json.dumps({"model": {"class_path": "tt_patchcore.TTPatchcore", "init_args": ours}}))
    words = "benchmark --root line --output out --seeds 1 --photos 3 --image_size 56 --backbone resnet18 --models"
    assert main([*words.split(), "ours.yaml", "patchcore", "anomalydino", "padim"]) == 0
    rows = {row["bank"]: row for row in table("out/results.csv")}
    inspector, row = Inspector("out/models/ours/0/line.ckpt"), rows["ours.yaml"]
    found = list(map(inspector, find_images("line/test")))
    flagged = [one.verdict == "defective" for one in found]
    assert [int(row[name]) for name in ("false_alarms", "caught")] == [sum(flagged[:5]), sum(flagged[5:])]
    assert float(row["image_AUROC"]) == roc_auc_score([0] * 5 + [1] * 4, [one.raw_score for one in found])
    assert f"| line | ours.yaml | {row['caught']} of 4 | {row['false_alarms']} of 5 |" in capsys.readouterr().out
    assert [int(rows[name]["bytes"]) for name in ("patchcore", "anomalydino")] == [14 * 384 * 4, 3 * 16 * 384 * 4]
    assert all(row["caught"] == "4" and row["pixel_AUROC"] == "" for row in rows.values())
    assert main([*words.split(), "draem"]) == 2


def test_the_papers_config_names_the_missing_categories(parts, capsys):
    assert main(["benchmark", "--config", str(ROOT / "configs/paper_mvtec.yaml"), "--root", str(parts)]) == 2
    assert "no category bottle, cable" in capsys.readouterr().err
