"""Results files: what a benchmark measured, with its command, the machine and the versions."""

import json
import os
import re
import shlex
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from normocc.runtime import NormoccError
from normocc.runtime._conditions import machine_conditions
from normocc.runtime._installs import installed
from normocc.runtime._options import Suffixed
from normocc.runtime.files import check_output, write_file

_NO_BEARING = ("output", "cache", "work", "json")


def _check_results_file(_: click.Context, __: click.Parameter, path: Path | None) -> Path | None:
    """Before the run, whose figures would otherwise be lost."""
    if path:
        check_output(path)
        read_results(path)
    return path


results_option = click.option(
    "-o",
    "--output",
    type=Suffixed(".json"),
    metavar="FILE.json",
    callback=_check_results_file,
    help="add the figures to this file",
)


def typed_command() -> str:
    """The running command, with each path cut to its last name, and without where its files go."""
    context: click.Context | None = click.get_current_context()
    words: list[str] = []
    while context:
        own = [context.info_name or ""]
        for parameter in context.command.params:
            name = parameter.name or ""
            if name in _NO_BEARING or context.get_parameter_source(name) is not ParameterSource.COMMANDLINE:
                continue
            flag = parameter.opts[-1:] if isinstance(parameter, click.Option) else []
            given = context.params[name]
            for value in given if parameter.multiple or parameter.nargs != 1 else [given]:
                own += flag if value is True else [*flag, _as_typed(value)]
        words, context = own + words, context.parent
    return " ".join(words)


def _as_typed(value: object) -> str:
    text = "x".join(map(str, value)) if isinstance(value, tuple) else str(value)
    return shlex.quote(re.sub(r"[^=]*/", "", text.replace(os.sep, "/").rstrip("/")))


def provenance() -> dict[str, Any]:
    return {"command": typed_command(), "versions": installed()}


def read_results(path: Path) -> dict[str, Any]:
    """By command, each with `conditions`, `versions` and `figures`."""
    try:
        content = json.loads(path.read_bytes()) if path.exists() else {}
        if not all("figures" in each for each in content.values()):
            raise ValueError("an entry has no figures")
    except (OSError, AttributeError, TypeError, ValueError) as error:
        raise NormoccError(f"{path}: is not a results file ({error!r}). Name another with -o.") from error
    return content


def add_results(path: Path | None, figures: object) -> None:
    """They replace those of an earlier run of the same command."""
    if path:
        entry = {"conditions": machine_conditions(), "versions": installed(), "figures": figures}
        content = read_results(path) | {typed_command(): entry}
        write_file(path, json.dumps(content, indent=1).encode() + b"\n")
