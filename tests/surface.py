"""Lists what a program could rely on: python -m tests.surface > tests/fixtures/released/COMMIT.json

Run it on each released commit. `test_released.py` holds every later commit to those lists.
"""

import ast
import contextlib
import inspect
import json
import re
import tempfile
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

import click

from tests import outputs

FOLDERS = ("runtime", "train", "export", "benchmarks")


def public_modules():
    """Each module's name and source. The workers that need anomalib are programs, not modules."""
    for folder in FOLDERS:
        root = Path(import_module(f"normocc.{folder}").__path__[0])
        for path in sorted(root.rglob("*.py")):
            parts = [part for part in path.relative_to(root).with_suffix("").parts if part != "__init__"]
            source = path.read_text("utf-8")
            is_hidden = any(part.startswith("_") or part == "build" for part in parts)
            if not is_hidden and "\nfrom anomalib" not in source:
                yield ".".join(["normocc", folder, *parts]), source


def defined_names(body):
    """The public names that these statements define, as opposed to import."""
    for node in body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names = [node.name]
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            names = [each.id for target in targets for each in ast.walk(target) if isinstance(each, ast.Name)]
        else:
            continue
        yield from (name for name in names if not name.startswith("_"))


def parameters(function):
    """As `name`, `name=default`, `*name` or `**name`, with `*` before those that are keyword-only."""
    words = []
    for each in inspect.signature(function).parameters.values():
        if each.kind == each.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        is_plain = isinstance(each.default, str | int | float | None)
        default = "" if each.default is each.empty else f"={each.default!r}" if is_plain else "=..."
        words.append(stars + each.name + default)
    return words


def describe(value):
    """A function's or class's parameters; None for anything else."""
    if getattr(value, "__module__", "").startswith("normocc") and callable(value):
        with contextlib.suppress(ValueError):  # Exceptions and C structures have no signature.
            return parameters(value)
    return None


def names():
    found = {}
    for name, source in public_modules():
        module, body = import_module(name), ast.parse(source).body
        own = found[name] = {}
        for each in (*defined_names(body), *vars(module).get("__all__", ())):
            own[each] = describe(getattr(module, each))
        for node in body:
            if isinstance(node, ast.ClassDef) and node.name in own:
                for member in defined_names(node.body):
                    own[f"{node.name}.{member}"] = describe(getattr(getattr(module, node.name), member, None))
                if "__call__" in vars(getattr(module, node.name)):
                    own[f"{node.name}.__call__"] = describe(getattr(module, node.name).__call__)
    return found


def command_of(module):
    """The click command behind a module's `main`."""
    stopped = mock.patch.object(click.Command, "make_context", autospec=True, side_effect=StopIteration)
    with stopped as made, contextlib.suppress(StopIteration):
        import_module(module).main([])
    return made.call_args.args[0]


def flags(command):
    """Each flag, and each argument by its place, with the values that it takes."""
    found = {}
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    for each in command.params:
        many = each.multiple or each.nargs == -1
        for name in [f"argument {arguments.index(each)}"] if each in arguments else each.opts:
            found[name] = {
                "takes": "nothing" if getattr(each, "is_flag", False) else "many" if many else "one",
                "required": each.required,
                "choices": list(getattr(each.type, "choices", ())),
            }
    for name, inner in getattr(command, "commands", {}).items():
        found |= {f"{name} {key}": value for key, value in flags(inner).items()}
    return found


def is_program(name, source):
    is_package = hasattr(import_module(name), "__path__")
    return bool(find_spec(f"{name}.__main__")) if is_package else '__name__ == "__main__"' in source


def main_of(program):
    """The module that has the `main` of `python -m program`, or of a command that pip installs."""
    if program.startswith("normocc-"):
        scripts = (Path(__file__).parents[1] / "pyproject.toml").read_text()
        return re.search(rf'(?m)^{program} = "(.*):main"', scripts)[1]
    return program if hasattr(import_module(program), "main") else f"{program}.__main__"


def surface():
    found = names()
    programs = [name for name, source in public_modules() if is_program(name, source)]
    commands = [module for module in found if "main" in found[module]]
    commands += [
        each for each in programs if each not in commands and hasattr(import_module(each), "__path__")
    ]
    commands += re.findall(
        r"(?m)^(normocc-\w+) = ", (Path(__file__).parents[1] / "pyproject.toml").read_text()
    )
    with tempfile.TemporaryDirectory() as scratch:
        of_station, routes, registers = outputs.of_station(Path(scratch), outputs.routes())
        fields = outputs.of_commands(Path(scratch)) | of_station
    return {
        "names": found,
        "flags": {each: flags(command_of(main_of(each))) for each in commands},
        "fields": {name: sorted(each) for name, each in fields.items()},
        "station": {"routes": routes, "registers": registers},
        "programs": programs,
    }


def print_surface(listed):
    """JSON with one line a module."""
    programs = json.dumps(listed.pop("programs"))
    blocks = [
        f'"{kind}": {{\n' + ",\n".join(f'"{name}": {json.dumps(row)}' for name, row in rows.items()) + "\n}"
        for kind, rows in listed.items()
    ]
    print("{\n" + ",\n".join([*blocks, f'"programs": {programs}']) + "\n}")


if __name__ == "__main__":
    print_surface(surface())
