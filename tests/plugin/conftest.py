import numpy as np
import pytest
from PIL import Image

from tests.plugin.parts import datamodule, engine, model, part
from tt_patchcore import TTPatchcore


@pytest.fixture(autouse=True)
def _work_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def parts(tmp_path_factory):
    """A folder with one category, `part`, in MVTec's layout, and `held`: good images that are not trained on."""
    root = tmp_path_factory.mktemp("parts")
    seeds = iter(range(999))
    for folder, count in {"train/good": 16, "test/good": 5, "test/spot": 4, "../held": 19}.items():
        (root / "part" / folder).resolve().mkdir(parents=True)
        for number in range(count):
            pixels, mask = part(next(seeds), defect="spot" in folder)
            Image.fromarray(pixels).save((root / "part" / folder).resolve() / f"{number:03}.png")
            if mask.any():
                (root / "part/ground_truth/spot").mkdir(parents=True, exist_ok=True)
                Image.fromarray(mask.astype(np.uint8) * 255).save(root / f"part/ground_truth/spot/{number:03}_mask.png")
    return root


@pytest.fixture(scope="session")
def checkpoint(parts, tmp_path_factory):
    trainer = engine(default_root_dir=tmp_path_factory.mktemp("run"))
    trainer.fit(model(), datamodule=datamodule(parts))
    return trainer.best_model_path


@pytest.fixture
def trained(checkpoint):
    return TTPatchcore.load_from_checkpoint(checkpoint, map_location="cpu", visualizer=False).eval()
