"""The model section of an anomalib config."""

from collections.abc import Sequence
from typing import Any

from jsonargparse import ArgumentError, ArgumentParser

from ttpc.support.commands import read_settings


def read_model_section(config: str, kinds: Sequence[type]) -> tuple[type, dict[str, Any]]:
    """Which of `kinds` it names, and the arguments as anomalib reads them: a pre-processor may be a `class_path`."""
    section = read_settings(config).get("model")
    name = str(section.get("class_path")).rpartition(".")[2] if isinstance(section, dict) else None
    if (kind := next((kind for kind in kinds if kind.__name__ == name), None)) is None:
        others = "".join(f", or anomalib's {kind.__name__}" for kind in kinds[1:])
        raise ValueError(f"{config} has no model section with `class_path: tt_patchcore.TTPatchcore`{others}. Add one.")
    written = section.get("init_args") or {}  # type: ignore[union-attr]
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(kind)
    try:
        values = parser.instantiate_classes(parser.parse_object(written))
    except ArgumentError as error:
        raise ValueError(f"{config} has a wrong model section: {error}") from error
    # What a config leaves out is the class's default, as in anomalib's commands, and not `train`'s.
    return kind, {name: values[name] for name in ("backbone", "tolerate", *written) if name in values}
