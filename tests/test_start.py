"""Commands answer without loading the large libraries, and the lazy packages still offer all their names."""

import signal
import subprocess
import sys
import warnings

import pytest

from tests.helpers import ROOT
from tt_patchcore import cli
from ttpc.support.commands import _parameters, run

ASK_FOR_HELP = """
import sys, tt_patchcore.cli, ttpc.cli
asked = {tt_patchcore.cli: ["", "train", "predict", "audit", "serve"], ttpc.cli: ["", "fit", "ann", "ann eval"]}
for cli, commands in asked.items():
    for command in commands:
        for option, status in (("--help", 0), ("--mistyped", 2)):
            try:
                cli.main([*command.split(), option])
            except SystemExit as stop:
                assert stop.code == status
print("loaded:", sorted({"anomalib", "faiss", "lightning", "matplotlib", "numba", "torch"} & set(sys.modules)))
"""

USE_BARE_IMPORTS = """
import tt_patchcore, ttpc
assert ttpc.losses.nearest_neighbor and ttpc.solvers.als.ALS and ttpc.storage.atomic_path
assert tt_patchcore.metrics.AUROC and tt_patchcore.thresholds.FalseAlarmPostProcessor
assert tt_patchcore.maintenance.update is tt_patchcore.update
for package in (ttpc, tt_patchcore):
    assert all(getattr(package, name) and name in dir(package) for name in package.__all__)
    assert not hasattr(package, "never_there")
"""


def python(program):
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_help_and_mistyped_options_load_no_large_library():
    assert python(ASK_FOR_HELP).endswith("loaded: []\n")


def test_a_bare_import_reaches_every_name_and_submodule():
    python(USE_BARE_IMPORTS)


@pytest.mark.filterwarnings("always")
def test_a_command_shows_its_users_warnings_but_no_deprecations(capsys):
    def work() -> None:
        warnings.warn("an old function", FutureWarning, stacklevel=1)
        warnings.warn("too few images", stacklevel=1)

    assert run("program", "", {"work": work}, ["work"]) == 0
    assert capsys.readouterr().err == "warning: too few images\n"


TERMINATED = """
import contextlib, signal, sys, tempfile
from ttpc.support.commands import run
def work(folder: str) -> None:
    with contextlib.suppress(BaseException), tempfile.NamedTemporaryFile(dir=folder):
        signal.raise_signal(signal.SIGTERM)
        print("went on")
sys.exit(run("program", "", {"work": work}, ["work", sys.argv[1]]))
"""


def test_sigterm_leaves_no_scratch_file_and_is_never_a_success(tmp_path):
    done = subprocess.run([sys.executable, "-c", TERMINATED, tmp_path], cwd=ROOT, capture_output=True, check=False)
    assert (done.returncode, done.stdout, list(tmp_path.iterdir())) == (-signal.SIGTERM, b"", [])


def test_every_option_is_described():
    assert [name for command in cli._COMMANDS for name, (_, text) in _parameters(command).items() if not text] == []
