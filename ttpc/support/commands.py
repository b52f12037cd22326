"""Turns functions into a command line: positional parameters are arguments, keyword-only ones are options.

A parameter's help is in the function's docstring, or in `Annotated[type, help]` where commands share it.
`**options: Unpack[SomeTypedDict]` makes an option of each key, with None as its default.
"""

import inspect
import json
import signal
import sys
import threading
import typing
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any

import docstring_parser
import yaml
from jsonargparse import ArgumentParser

Commands = Mapping[str, "Callable[..., int | None] | Commands"]

_FOR_PROGRAMMERS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning)  # a command's user cannot act on them


def run(program: str, description: str, commands: Commands, argv: Sequence[str] | None) -> int:
    """Run the chosen command. Bad input ends in one line on standard error and status 2."""
    for stream in (sys.stdout, sys.stderr):  # a console's code page may lack the letters of a file name
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    parser = ArgumentParser(prog=program, description=description)
    _add_commands(parser, commands)
    try:
        chosen: Any = commands
        values = parser.parse_args(_inline_configs(sys.argv[1:] if argv is None else argv, commands)).as_dict()
        while not callable(chosen):
            chosen, values = chosen[values["command"]], values[values["command"]]
        with warnings.catch_warnings(), _tidy_on_sigterm():
            warnings.showwarning = _show_warning
            return chosen(**{name: values[name] for name in _parameters(chosen)}) or 0
    except (ValueError, OSError, ImportError, RuntimeError) as error:
        print(f"{program}: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"{program}: interrupted", file=sys.stderr)
        return 130  # as a shell reports Ctrl+C


@contextmanager
def _tidy_on_sigterm() -> Iterator[None]:
    """SIGTERM first unwinds the work, so that scratch files go, and then ends the process as it would have."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    received = []

    def unwind(number: int, _: Any) -> None:
        received.append(number)
        signal.signal(number, signal.SIG_DFL)
        raise SystemExit(128 + number)

    signal.signal(signal.SIGTERM, unwind)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if received:  # even if a library swallowed the exception
            sys.stdout.flush()
            signal.raise_signal(signal.SIGTERM)


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    """One line, without the source. This filters too, since libraries reset `warnings`' own filters on import."""
    if not issubclass(category, _FOR_PROGRAMMERS):
        print(f"warning: {message}", file=sys.stderr)


def _add_commands(parser: ArgumentParser, commands: Commands) -> None:
    choices = parser.add_subcommands(dest="command")
    for name, command in commands.items():
        if not callable(command):
            group = ArgumentParser()
            choices.add_subcommand(name, group, help=f"One of: {', '.join(command)}.")
            _add_commands(group, command)
            continue
        doc = docstring_parser.parse(inspect.getdoc(command) or "")
        subparser = ArgumentParser(description=f"{doc.short_description} {doc.long_description or ''}")
        subparser.add_argument("--config", action="config", help="A YAML file with any of these settings.")
        for parameter, text in _parameters(command).values():
            _add_parameter(subparser, parameter, text)
        choices.add_subcommand(name, subparser, help=doc.short_description)


def _parameters(command: Callable[..., Any]) -> dict[str, tuple[inspect.Parameter, str]]:
    """Each parameter, with its plain type, and its help."""
    doc = docstring_parser.parse(inspect.getdoc(command) or "")
    helps = {entry.arg_name: entry.description for entry in doc.params}
    parameters = list(inspect.signature(command).parameters.values())
    if parameters and parameters[-1].kind is inspect.Parameter.VAR_KEYWORD:
        keys = typing.get_args(parameters.pop().annotation)[0].__annotations__
        option = inspect.Parameter("key", inspect.Parameter.KEYWORD_ONLY, default=None)
        parameters += [option.replace(name=name, annotation=kind) for name, kind in keys.items()]
    found = {}
    for parameter in parameters:
        kind, text = parameter.annotation, ""
        if typing.get_origin(kind) is Annotated:
            kind, text = typing.get_args(kind)
        found[parameter.name] = parameter.replace(annotation=kind), helps.get(parameter.name) or text
    return found


def _add_parameter(parser: ArgumentParser, parameter: inspect.Parameter, text: str) -> None:
    kind, many = _kind(parameter)
    options: dict[str, Any] = {"type": parameter.annotation, "help": text.replace("%", "%%")}
    if many:
        options.update(type=kind, nargs="+")
    elif kind is str:  # as part of a union, a name such as `2024` or `null` would be read as YAML
        options.update(type=str)
    elif kind is bool:
        options.update(nargs="?", const=True)
    if parameter.kind is not parameter.KEYWORD_ONLY:
        parser.add_argument(parameter.name, **options)
    elif parameter.default is parameter.empty:
        parser.add_argument(f"--{parameter.name}", required=True, **options)
    else:
        default = list(parameter.default) if isinstance(parameter.default, tuple) else parameter.default
        parser.add_argument(f"--{parameter.name}", default=default, **options)


def _kind(parameter: inspect.Parameter) -> tuple[Any, bool]:
    """The type of a parameter's values, and whether it takes several."""
    kind = parameter.annotation
    if isinstance(kind, UnionType) and NoneType in typing.get_args(kind):
        kind = typing.get_args(kind)[0]
    return (typing.get_args(kind)[0], True) if typing.get_origin(kind) in (list, Sequence) else (kind, False)


def _inline_configs(argv: Sequence[str], commands: Any) -> list[str]:
    """jsonargparse would read a config in the locale's encoding, and take no single value in place of a list."""
    words = [part for word in argv for part in (word.split("=", 1) if word.startswith("--config=") else [word])]
    for position, word in enumerate(words):
        if not callable(commands):
            commands = commands.get(word, commands)
        elif words[position - 1] == "--config":
            settings = read_settings(word)
            for name, (parameter, _) in _parameters(commands).items():
                if _kind(parameter)[1] and not isinstance(settings.get(name), list | None):
                    settings[name] = [settings[name]]
            words[position] = json.dumps(settings, default=str, ensure_ascii=False)
    return words


def read_settings(path: str) -> dict[str, Any]:
    """A YAML file of settings. From bytes, YAML finds UTF-8 or UTF-16 by itself."""
    try:
        settings = yaml.safe_load(Path(path).read_bytes())
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not YAML in UTF-8 or UTF-16. Mend it or save it so: {error}") from error
    if not isinstance(settings, dict):
        raise ValueError(f"{path} holds no settings. Write one `name: value` a line.")
    return settings


def refuse_overwrite(output: str, *inputs: str) -> None:
    """Refuse to write over an input, under any of its names."""
    for path in inputs:
        if Path(output).exists() and Path(path).exists() and Path(output).samefile(path):
            raise ValueError(f"The output {output} is the input {path}, which is never overwritten. Name another file.")
