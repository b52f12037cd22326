"""The `tt-patchcore` command, and a function for each of its commands."""

import warnings
from collections.abc import Sequence

from tt_patchcore.commands.benchmark import benchmark
from tt_patchcore.commands.export import export
from tt_patchcore.commands.inspection import audit, demo, predict, train
from tt_patchcore.commands.maintenance import calibrate, compress, improve, teach, update
from tt_patchcore.commands.serve import serve
from ttpc.support.commands import run

_COMMANDS = (train, predict, audit, demo, compress, update, teach, improve, calibrate, export, serve, benchmark)


def main(argv: Sequence[str] | None = None) -> int:
    commands = {command.__name__: command for command in _COMMANDS}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Image size .* exceeds limit")  # Pillow's; ours is lower, and refuses
        return run("tt-patchcore", "PatchCore with a tensor-train bank.", commands, argv)
