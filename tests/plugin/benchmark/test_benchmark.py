import json
from pathlib import Path

import pytest
import torch
from sklearn.metrics import average_precision_score, roc_auc_score

from tests.helpers import ROOT, distances, randn
from tests.plugin.parts import LITE, table
from tt_patchcore import TTPatchcore
from tt_patchcore.benchmark import banks, runner
from tt_patchcore.cli import main
from ttpc.support.group import Group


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
