from pathlib import Path

from tt_patchcore import TTPatchcore
from tt_patchcore.cli import main


def test_export_prints_its_file_and_passes_on_its_options(checkpoint, capsys, monkeypatch):
    assert main(["export", checkpoint, "--format", "torch"]) == 0
    assert Path(capsys.readouterr().out.splitlines()[-1]).samefile("results/export/weights/torch/model.pt")
    monkeypatch.setattr(TTPatchcore, "to_openvino", lambda *_, **options: options)
    assert (
        main(["export", checkpoint, "--format", "openvino", "--input_size", "64", "96", "--compression_type", "fp16"])
        == 0
    )
    assert capsys.readouterr().out == "{'input_size': (64, 96), 'compression_type': 'fp16'}\n"
    assert main(["export", checkpoint, "--compression_type", "fp16"]) == 2
    assert main(["export", checkpoint, "--format", "torch", "--input_size", "64"]) == 2
