import pytest
import torch
from anomalib.data.transforms import SquarePad
from anomalib.pre_processing import PreProcessor
from torchvision.transforms import v2
from torchvision.transforms.v2 import functional

from tt_patchcore.images.geometry import place, to_photo

PHOTO = (150, 211)
RESIZE = v2.Resize((64, 80))
CORNERS = [[0, 0], [210, 0], [210, 149], [0, 149]]


class Subclass(PreProcessor):
    def forward(self, batch):
        return RESIZE(batch[..., 20:140, 41:].flip(-1)) ** 2


def chain(*steps):
    return PreProcessor(v2.Compose(list(steps)))


CHAINS = {
    "none": None,
    "resize": chain(RESIZE),
    "crop first": chain(v2.CenterCrop((101, 120)), RESIZE),
    "crop last": chain(v2.Resize(100), v2.CenterCrop(75)),
    "crop that pads": chain(v2.CenterCrop((171, 130)), RESIZE),
    "pad": chain(v2.Pad([3, 30, 11, 0]), RESIZE),
    "square": chain(SquarePad(), v2.Resize((300, 300))),
    "all": chain(
        v2.RandomHorizontalFlip(1), v2.Compose([v2.Pad([5, 9]), v2.CenterCrop(130)]), v2.RandomVerticalFlip(1)
    ),
    "own crop": chain(v2.Lambda(lambda x: x[..., 10:120, 50:180]), RESIZE),
    "own negative": chain(v2.Lambda(lambda x: 1 - x[..., 10:120, 50:180]), v2.RandomInvert(1), RESIZE),
    "own mirrored pad": chain(v2.Lambda(lambda x: functional.pad(x, [20, 5], padding_mode="reflect")), RESIZE),
    "quarter turn": chain(v2.Lambda(lambda x: x.rot90(1, (-2, -1))), RESIZE),
    "slant": chain(v2.RandomRotation((20, 20), v2.InterpolationMode.BILINEAR), RESIZE),
    "perspective": chain(v2.Lambda(lambda x: functional.perspective(x, [[30, 9], [190, 0], *CORNERS[2:]], CORNERS))),
    "subclass": Subclass(),
}


def centre(weights):
    y, x = torch.meshgrid(*(torch.arange(side) for side in weights.shape), indexing="ij")
    return torch.stack([(weights * y).sum(), (weights * x).sum()]) / weights.sum()


@pytest.mark.parametrize("name", CHAINS)
def test_a_spot_comes_back_to_where_it_was_in_the_photo(name):
    pre_processor = CHAINS[name]
    for top, left in ((40, 70), (90, 135)):
        photo = torch.zeros(1, 3, *PHOTO)
        photo[..., top : top + 12, left : left + 12] = 1
        seen = photo if pre_processor is None else pre_processor.transform(photo) if name != "subclass" else None
        back = to_photo((pre_processor(photo) if seen is None else seen)[0, 0], pre_processor, PHOTO)
        assert back.shape == PHOTO
        torch.testing.assert_close(centre(back), centre(photo[0, 0]), rtol=0, atol=0.6 if name == "subclass" else 0.3)


def test_what_was_cut_off_is_filled_even_where_padding_took_its_place():
    pre_processor = chain(v2.CenterCrop((50, 61)), v2.Pad(20), RESIZE)
    expected = torch.full((2, 1, *PHOTO), -1.0)
    expected[..., 50:100, 75:136] = 1
    torch.testing.assert_close(to_photo(torch.ones(2, 1, 64, 80), pre_processor, PHOTO, fill=-1), expected)
    small = to_photo(torch.ones(64, 80, dtype=torch.bool), pre_processor, PHOTO, size=(30, 211))
    assert torch.equal(small, expected[0, 0, ::5] > 0)


def test_a_step_that_scatters_pixels_is_named():
    class Shuffle(torch.nn.Module):
        def forward(self, x):
            return x[..., torch.randperm(x.shape[-1], generator=torch.Generator().manual_seed(0))]

    with pytest.raises(ValueError, match="step Shuffle"):
        place(chain(Shuffle()), PHOTO)
