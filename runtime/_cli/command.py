"""The frame of every command: click, with an example in `--help`, `--version`, and our exit codes."""

import sys
from collections.abc import Callable, Collection, Sequence
from functools import wraps
from types import SimpleNamespace as Arguments
from typing import Any

import click

from normocc.runtime._cli.console import reporting
from normocc.runtime._system.version import installed_version
from normocc.runtime.errors import NormoccError

__all__ = ["Arguments", "Command", "Group", "at_most_one", "command", "run"]


class Command(click.Command):
    def __init__(self, name: str, *, example: str, **settings: Any) -> None:
        context = {"help_option_names": ["-h", "--help"], "max_content_width": 110}
        super().__init__(name, context_settings=context, **settings)
        self.example = example
        self.params.append(
            click.Option(
                ["--version"],
                is_flag=True,
                is_eager=True,
                expose_value=False,
                callback=_show_version,
                help="Show the version and exit.",
            )
        )

    def format_help(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        formatter.write(f"Example: {ctx.find_root().info_name} {self.example}\n\n")
        super().format_help(ctx, formatter)

    def format_usage(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        formatter.write_usage(ctx.command_path, " ".join(self.collect_usage_pieces(ctx)), "usage: ")

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        return super().parse_args(ctx, _spelt_out(ctx, args))


class Group(Command, click.Group):
    pass


def _show_version(ctx: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted:
        click.echo(f"normocc {installed_version() or '(not installed)'}")
        ctx.exit()


def _spelt_out(ctx: click.Context, words: list[str]) -> list[str]:
    """A call as click takes it, from any released spelling: `--thresh 2`, `-o=FILE`, options anywhere.

    Left alone, click would also take `--maps --json` for a folder named `--json`.
    """
    declared = ctx.command.get_params(ctx)
    known = {name: each for each in declared if isinstance(each, click.Option) for name in each.opts}
    # What follows a group's own arguments and a command's name is that command's.
    own = sum(isinstance(each, click.Argument) for each in declared) + 1
    options: list[str] = []
    plain: list[str] = []
    rest = words[::-1]
    while rest and not (isinstance(ctx.command, click.Group) and len(plain) == own):
        word = rest.pop()
        if word == "--":
            break
        if not _is_option(word, known):
            plain.append(word)
            continue
        name, equals, value = word.partition("=")
        matches = [name] if name in known else [each for each in known if each.startswith(name)]
        if len(matches) > 1:
            ctx.fail(f"{name} could be {' or '.join(matches)}")
        if not matches or known[matches[0]].is_flag:
            options.append(matches[0] + equals + value if matches else word)
        elif equals or (rest and not _is_option(rest[-1], known)):
            options += [matches[0], value if equals else rest.pop()]
        else:
            ctx.fail(f"{matches[0]} needs a value")
    return [*options, "--", *plain, *rest[::-1]]


def _is_option(word: str, known: Collection[str]) -> bool:
    """A lone dash, a negative number and a name with a space in it are values."""
    is_number = word[1:].replace(".", "", 1).isdecimal()
    has_space = " " in word.partition("=")[0] and word[:2] not in known
    return word.startswith("-") and word != "-" and not is_number and not has_space


def command(
    name: str, example: str, **settings: Any
) -> Callable[[Callable[[Arguments], int]], click.Command]:
    """Make a command of a function that takes the parsed arguments and returns the exit code.

    In a group, the function gets the group's arguments too.
    """

    def decorate(work: Callable[[Arguments], int]) -> click.Command:
        @wraps(work)
        def callback(**values: Any) -> int:
            group = click.get_current_context().parent
            return reporting(lambda: work(Arguments(**(group.params if group else {}), **values)))

        return click.command(name, Command, example=example, **settings)(callback)

    return decorate


def run(entry: click.Command, argv: Sequence[str] | None, name: str | None = None) -> int:
    """The exit code of a command, called as `name`. A wrong call exits with 2, and `--help` with 0."""
    name = name or entry.name
    try:
        with entry.make_context(name, list(sys.argv[1:] if argv is None else argv)) as ctx:
            return int(entry.invoke(ctx))
    except click.exceptions.Exit as stop:
        raise SystemExit(stop.exit_code) from None
    except (NormoccError, OSError) as error:  # From an option that checks its file.
        click.echo(f"error: {error}", err=True)
        return 1
    except click.UsageError as error:
        if error.ctx:
            click.echo(error.ctx.get_usage(), err=True)
        click.echo(f"{name}: error: {error.format_message()}", err=True)
        raise SystemExit(2) from None


def at_most_one(arguments: Arguments, *names: str) -> None:
    """Refuse a call that gives more than one of these options."""
    given = [f"--{name.replace('_', '-')}" for name in names if getattr(arguments, name)]
    if len(given) > 1:
        raise click.UsageError(f"{given[1]} is not allowed with {given[0]}")
