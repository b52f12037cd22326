import onnxruntime
import openvino
import pytest
import torch
from anomalib.data.transforms import SquarePad
from anomalib.pre_processing import PreProcessor
from torch.export import Dim
from torchvision.transforms import v2

from tests.helpers import randn
from tt_patchcore.images.resize import MatrixResize, Steps, _rotate, keep_antialiasing


@pytest.mark.parametrize("cubic", [False, True])
@pytest.mark.parametrize(
    ("old", "new"), [((960, 1280), (256, 256)), ((50, 70), (64, 41)), ((64, 64), (64, 64)), ((90, 130), 40)]
)
def test_the_matrix_resize_equals_torchvisions(old, new, cubic):
    resize, batch = (
        v2.Resize(new, v2.InterpolationMode.BICUBIC if cubic else v2.InterpolationMode.BILINEAR),
        torch.rand(2, 3, *old),
    )
    torch.testing.assert_close(MatrixResize(resize, cubic).by_matrices(batch), resize(batch), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "steps",
    [
        [v2.CenterCrop((70, 61)), v2.RandomHorizontalFlip(1), v2.RandomVerticalFlip(0), v2.Resize((32, 40))],
        [v2.Resize((40, 40)), v2.GaussianBlur(5, 1.5), v2.RandomRotation((30, 30), v2.InterpolationMode.BILINEAR)],
        [v2.Pad((3, 8), 1), SquarePad(), v2.RandomApply([v2.Grayscale(3)], 1), v2.Resize((48, 48))],
    ],
)
def test_a_graph_pre_processes_photos_of_any_size_as_training_does(steps, tmp_path):
    free = ({2: Dim.AUTO, 3: Dim.AUTO},)
    torch.onnx.export(
        Steps(steps).eval(), (torch.rand(1, 3, 90, 90),), path := tmp_path / "a.onnx", dynamic_shapes=free
    )
    session, by_default = onnxruntime.InferenceSession(path), openvino.compile_model(path, "CPU")
    for size in [(90, 90), (73, 1302), (1201, 66), (33, 20)]:
        photo = randn(1, 3, *size).sigmoid()
        expected = v2.Compose(steps)(photo).numpy()
        assert abs(session.run(None, {"images": photo.numpy()})[0] - expected).max() < 1e-4
        assert abs(by_default(photo.numpy())[0] - expected).max() < 0.02  # in bfloat16, where the processor has it


@pytest.mark.parametrize("options", [{}, {"fill": None}, {"fill": [0.2, 0.5, 1], "center": [11, 30]}])
@pytest.mark.parametrize("mode", [v2.InterpolationMode.NEAREST, v2.InterpolationMode.BILINEAR])
def test_the_graphs_rotation_equals_torchvisions(mode, options):
    step, batch = v2.RandomRotation((-23, -23), mode, **options), randn(2, 3, 41, 56)
    torch.testing.assert_close(_rotate(batch, step), step(batch), rtol=0, atol=1e-4)


def test_an_export_transform_of_the_users_own_is_kept():
    pre_processor = PreProcessor(v2.Resize((32, 32)))
    pre_processor.export_transform = own = v2.Resize((32, 32), v2.InterpolationMode.NEAREST)
    keep_antialiasing(pre_processor)
    assert pre_processor.export_transform is own
