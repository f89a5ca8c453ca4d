"""Reading `benchmarks/results`, and writing Markdown tables."""

import json
from functools import cache

from tests.manual.pages import ROOT


@cache
def read(name):
    return json.loads((ROOT / f"benchmarks/results/{name}.json").read_bytes())


def entry(name, *words):
    """The one entry of a results file whose command has all these words, with that command."""
    (found,) = (
        each | {"command": command} for command, each in read(name).items() if {*words} <= {*command.split()}
    )
    return found


def tenths(value):
    return "" if value is None else f"{value:.1f}"


def table(heads, *rows):
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (heads, *rows)]
    return "\n".join([lines[0], "|---|" + "--:|" * (len(heads) - 1), *lines[1:]]).replace("|  ", "| ")


def machine(conditions):
    features = conditions.get("cpu_features", "").upper().replace(" ", ", ")
    return f"{conditions['cpu_cores']} cores of {conditions['cpu']} ({features})"


def commands(*entries):
    return "\n".join(["```sh", *(each["command"] for each in entries), "```", ""])
