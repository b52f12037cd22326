import errno
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.helpers import needs_linux
from ttpc.storage import atomic_path, write_text


@needs_linux
def test_a_full_disk_names_the_file_and_the_cause_and_spares_the_old_file(trained):
    import resource

    def picture(path):
        with atomic_path(path) as scratch:
            Image.fromarray(np.zeros((300, 300), np.uint8)).save(scratch, "BMP")

    Path("old").write_text("whole")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for write in (trained.save, trained.cloud.save, picture, lambda path: write_text(path, 50_000 * "a")):
        with pytest.raises(OSError, match=r"^Cannot write old: File too large\. Make room") as caught:
            try:  # the system then refuses a write as it does on a full disk
                resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
                write("old")
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert caught.value.errno == errno.EFBIG
        assert [(file.name, file.read_text()) for file in Path().iterdir()] == [("old", "whole")]


def test_a_wrong_place_is_named_and_another_files_error_is_left_as_it_is():
    Path("file").touch()
    with pytest.raises(OSError, match=r"Cannot write file/below: .*Name another place"):
        write_text("file/below", "")
    with pytest.raises(PermissionError, match="input"), atomic_path("output"):
        raise PermissionError(errno.EACCES, "Permission denied", "input")
