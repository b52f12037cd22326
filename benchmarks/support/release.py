"""The released code, importable beside today's so that one run can time both.

    old = released("ttpc")
    old.fit(points, budget)

It is taken from git, so this needs a clone with its history.
"""

import atexit
import functools
import importlib
import io
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from types import ModuleType

COMMIT = "f29e86c"
_PACKAGES = ("ttpc", "tt_patchcore")
_PREFIX = "released_"


def released(module: str) -> ModuleType:
    """A module of the release, by the name it had there: `released("tt_patchcore.bank")`."""
    _unpack()
    return importlib.import_module(_PREFIX + module)


@functools.cache
def _unpack() -> None:
    """Put the release's packages on the path under other names, with their imports of each other renamed to suit."""
    command = ["git", "-C", str(Path(__file__).parents[2]), "archive", COMMIT, *_PACKAGES]
    archive = subprocess.run(command, capture_output=True, check=False)
    if archive.returncode:
        raise SystemExit(f"git cannot find the release, {COMMIT}. Run this in a full clone.\n{archive.stderr.decode()}")
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    names = "|".join(_PACKAGES)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        for member in files:
            if member.name.endswith(".py"):
                source = files.extractfile(member).read().decode()
                source = re.sub(rf"^(\s*from )({names})\b", rf"\1{_PREFIX}\2", source, flags=re.MULTILINE)
                source = re.sub(rf"^(\s*import )({names})$", rf"\1{_PREFIX}\2 as \2", source, flags=re.MULTILINE)
                target = folder / (_PREFIX + member.name)
                target.parent.mkdir(parents=True, exist_ok=True)
                target.write_text(source, encoding="utf-8")
    sys.path.append(str(folder))
