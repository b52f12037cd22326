import csv
import re

import numpy as np
import pytest
from PIL import Image

from tests.helpers import clustered, dense, distances
from ttpc import TTCloud
from ttpc.cli import main
from ttpc.support import tables


@pytest.fixture
def vectors(tmp_path):
    np.save(path := tmp_path / "векторы.npy", clustered(2000, 12).numpy())
    return path


def test_fit_reports_the_true_size_and_error(vectors, tmp_path, capsys):
    assert main(["fit", str(vectors), str(tmp_path / "cloud"), "--budget", "600", "--dtype", "int8"]) == 0
    cloud, text = TTCloud.load(tmp_path / "cloud"), capsys.readouterr().out
    assert f"{cloud.nbytes:,} bytes" in text
    expected = distances(np.load(vectors), dense(cloud.cores)).amin(1).mean()
    assert float(re.search(r"mean ([\d.]+),", text)[1]) == pytest.approx(float(expected), rel=1e-3)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_configs_are_read_as_windows_saves_them(vectors, tmp_path, encoding):
    config = tmp_path / "設定.yaml"
    config.write_bytes("shape: [3, 5]\r\nrank: 2 # ранг\r\nsolver_options:\r\n  rounds: 1\r\n".encode(encoding))
    assert main(["fit", str(vectors), str(tmp_path / "cloud"), "--config", str(config), "--rank", "3"]) == 0
    cloud = TTCloud.load(tmp_path / "cloud")
    assert (cloud.shape, cloud.ranks) == ((3, 5), (3,))


def test_a_config_may_give_one_value_for_a_list(vectors, tmp_path):
    (tmp_path / "config.yaml").write_text("shape: 7")
    assert main(["fit", str(vectors), str(tmp_path / "cloud"), f"--config={tmp_path / 'config.yaml'}"]) == 0
    assert TTCloud.load(tmp_path / "cloud").shape == (7,)


def test_bad_input_ends_in_one_line_and_loses_nothing(vectors, tmp_path, capsys):
    before = vectors.read_bytes()
    assert main(["fit", str(vectors), str(vectors)]) == 2
    assert "never overwritten" in capsys.readouterr().err
    assert main(["fit", str(vectors), str(tmp_path / "cloud"), "--budget", "3"]) == 2
    assert "too small" in capsys.readouterr().err
    assert vectors.read_bytes() == before
    assert list(tmp_path.iterdir()) == [vectors]


def test_toy_draws_three_rows(tmp_path, capsys):
    assert main(["toy", "--output", str(tmp_path / "toy.png"), "--solver_options.steps=2"]) == 0
    assert capsys.readouterr().out.count("of the diagonal") == 3
    assert Image.open(tmp_path / "toy.png").size == (1100, 825)


def test_text_stays_text(tmp_path):
    names = ["=1+1.png", "-2.png", "@x", " +3", 'a;=b,"c\n.png', "деталь.png"]
    tables.write_csv(tmp_path / "t.csv", ["name", "x"], [{"name": name, "x": -1.5} for name in names])
    with (tmp_path / "t.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))[1:]
    assert rows == [["'" * (number < 4) + name, "-1.5"] for number, name in enumerate(names)]
    assert tables.plain("metal_nut <b>|_x_") == "metal_nut &#60;b&#62;&#124;&#95;x&#95;"
