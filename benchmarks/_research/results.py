"""The one store of results: JSON files that runs add up in, with each run's command, machine and versions."""

import hashlib
import json
import os
import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, TypeVar

import click
from click.core import ParameterSource

from normocc.runtime import NormoccError
from normocc.runtime._cli.params import Suffixed
from normocc.runtime._imaging.images import find_images
from normocc.runtime._system.conditions import machine_conditions
from normocc.runtime._system.installs import installed
from normocc.runtime.files import check_output, write_file

_T = TypeVar("_T")
_NO_BEARING = ("output", "cache", "work", "json")  # Options that change no figure.
_CONDITIONS = ("date", "cpu", "cpu_cores", "cpu_features", "python", "normocc", "numpy", "opencv")
"""Those that a row of accuracy keeps. Clocks and load have no bearing on it."""


def read_results(path: Path, parse: Callable[[Any], _T], fix: str = "Name another with -o.") -> _T:
    """What `parse` makes of the file's JSON. If it fails, the file is of another kind."""
    try:
        return parse(json.loads(path.read_bytes()))
    except (OSError, AttributeError, KeyError, TypeError, ValueError) as error:
        raise NormoccError(f"{path}: is not a results file ({error!r}). {fix}") from error


def write_results(path: Path, content: Mapping[str, Any]) -> None:
    write_file(path, json.dumps(content, indent=1).encode() + b"\n")


def provenance() -> dict[str, Any]:
    return {"command": typed_command(), "versions": installed()}


def add_results(path: Path | None, figures: object) -> None:
    """Keep `figures` under the running command, in place of those of an earlier run of it."""
    if path:
        entry = {"conditions": machine_conditions(), "versions": installed(), "figures": figures}
        write_results(path, _runs(path) | {typed_command(): entry})


def _runs(path: Path) -> dict[str, Any]:
    def parse(runs: Any) -> dict[str, Any]:
        return {command: {**run, "figures": run["figures"]} for command, run in runs.items()}

    return read_results(path, parse) if path.exists() else {}


def _check_results_file(_: click.Context, __: click.Parameter, path: Path | None) -> Path | None:
    """Before the run, whose figures would otherwise be lost."""
    if path:
        check_output(path)
        _runs(path)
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


class AccuracyResults:
    """Figures by row, set and seed. They are saved after each entry, so that a long run can be resumed."""

    def __init__(self, path: Path, folders: Sequence[Path]) -> None:
        check_output(path)
        self._path, self._sets = path, {folder.name: _fingerprint(folder) for folder in folders}
        self._read()

    def seeds(self, label: str, name: str) -> dict[str, dict[str, float | None]]:
        """A row's figures for one set, by seed."""
        return dict(self._read()["rows"].get(label, {}).get("sets", {}).get(name, {}))

    def add(
        self, label: str, name: str, seed: int, figures: Mapping[str, float | None], made: Mapping[str, str]
    ) -> None:
        """`made` is the command and the versions behind the figures."""
        content, conditions = self._read(), machine_conditions()
        row = content["rows"].setdefault(label, {"made": {}, "sets": {}})
        row["made"] = {**made, **{key: conditions[key] for key in _CONDITIONS if key in conditions}}
        rounded = {key: value if value is None else round(value, 5) for key, value in figures.items()}
        row["sets"].setdefault(name, {})[str(seed)] = rounded
        write_results(self._path, content)

    def _read(self) -> dict[str, Any]:
        def without_changed_sets(content: Any) -> dict[str, Any]:
            changed = [name for name, mark in self._sets.items() if content["sets"].get(name) != mark]
            for row in content["rows"].values():
                row["sets"] = {name: seeds for name, seeds in row["sets"].items() if name not in changed}
            return {"sets": content["sets"] | self._sets, "rows": content["rows"]}

        if not self._path.exists():
            return {"sets": self._sets, "rows": {}}
        return read_results(self._path, without_changed_sets)


def _fingerprint(folder: Path) -> str:
    """Changes with the name or the bytes of any image in a set."""
    digest = hashlib.sha256()
    for path in find_images(folder):
        digest.update(path.relative_to(folder).as_posix().encode(errors="replace") + path.read_bytes())
    return digest.hexdigest()[:16]


def mean_of_known(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known else None
