"""normocc-check."""

import json
import logging
import os
from collections.abc import Sequence
from pathlib import Path

import click

from normocc.runtime._backends import BACKENDS
from normocc.runtime._check.report import as_text, make_report, without_secrets
from normocc.runtime._check.trials import try_backend
from normocc.runtime._cli.command import Arguments, command, run
from normocc.runtime._cli.params import PATH, POSITIVE
from normocc.runtime.files import cache_folder
from normocc.runtime.model_file import open_model

log = logging.getLogger("normocc")


@command("normocc-check", "part.onnx --backend tensorrt")
@click.argument("model", type=PATH, metavar="MODEL.onnx")
@click.option("--json", is_flag=True, help="print one JSON object, fit for a bug report")
@click.option(
    "--backend",
    multiple=True,
    type=click.Choice(("auto", *BACKENDS)),
    help="try only this one, which must pass; may be repeated",
)
@click.option(
    "--seconds", type=POSITIVE, default=1.0, metavar="S", show_default=True, help="to time each for"
)
@click.option(
    "--timeout", type=POSITIVE, default=3600, metavar="S", show_default=True, help="to wait for each"
)
def _work(arguments: Arguments) -> int:
    """Try each backend on a model, and say what this device lacks. Exits 1 if none works."""
    model, trials = open_model(arguments.model), []
    asked = [name for name in BACKENDS if name in arguments.backend]
    for backend in asked or BACKENDS:
        log.info("Trying %s.", backend)
        trials.append(try_backend(arguments.model, backend, arguments.seconds, arguments.timeout))
    report = make_report(model, trials, asked)
    private = [arguments.model.parent, cache_folder(), Path(os.path.expanduser("~")), Path.cwd()]
    print(json.dumps(without_secrets(report, private)) if arguments.json else as_text(report))
    return 0 if report["passed"] else 1


def main(argv: Sequence[str] | None = None) -> int:
    return run(_work, argv)
