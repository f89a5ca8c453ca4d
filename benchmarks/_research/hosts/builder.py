"""python -m normocc.benchmarks builder: what NVIDIA's own builder makes of a graph. It needs no GPU."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import click
import onnx

from normocc.benchmarks._research.results import add_results, results_option
from normocc.benchmarks.report.text import text_table
from normocc.runtime._backends.tensorrt_build import build_engine, choose_recipe
from normocc.runtime._backends.tensorrt_library import open_library
from normocc.runtime._cli import params
from normocc.runtime._cli.command import Arguments, command, run
from normocc.runtime._onnx.engine_graph import engine_graph
from normocc.runtime.errors import BackendError
from normocc.runtime.model_file import ModelFile, open_model

log = logging.getLogger("normocc")
_LAYER = re.compile(r"^(?:TensorRT: )?Name: ([^,]*), LayerType: (\w+)", re.MULTILINE)
_ONLY_MOVES = re.compile(r"__myl_(Cast|Move|Resh|Tran)+_")


class Layers(NamedTuple):
    """Of an engine, after fusion."""

    kernels: int
    copies: int
    """Those among them that only cast, reshape or transpose."""
    waits: int
    """Signals and waits between its streams."""


class _Listener(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.layers: list[tuple[str, str]] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.layers += _LAYER.findall(record.getMessage())


def build_on_rtx(model: ModelFile, max_batch: int) -> Layers:
    """Build as the backend does. The engine inspector needs a GPU, but the builder logs the same list."""
    library, listener = open_library("tensorrt-rtx"), _Listener()
    recipe = replace(choose_recipe(library.trt, model, max_batch), logs_layers=True)
    earlier = log.level, log.handlers, log.propagate
    log.handlers, log.propagate = [listener], False
    log.setLevel(logging.DEBUG)
    try:
        build_engine(library, replace(model, content=engine_graph(model).content), recipe)
    except RuntimeError as error:
        raise BackendError(f"{model.name}: TensorRT-RTX refuses it ({error}).") from error
    finally:
        log.handlers, log.propagate = earlier[1:]
        log.setLevel(earlier[0])
    kernels = [name for name, kind in listener.layers if kind not in ("signal", "wait")]
    copies = sum(bool(_ONLY_MOVES.match(name)) for name in kernels)
    return Layers(len(kernels), copies, len(listener.layers) - len(kernels))


def _row(path: Path, batch: int) -> list[str]:
    model = open_model(path)
    nodes = [node.op_type for node in onnx.load_from_string(model.content).graph.node]
    return [path.stem, *map(str, (len(nodes), nodes.count("Cast"), *build_on_rtx(model, batch)))]


@command("python -m normocc.benchmarks builder", "part.onnx part-fp16.onnx")
@click.argument("graphs", nargs=-1, required=True, type=params.PATH)
@click.option("--batch", type=click.IntRange(1), default=1, show_default=True, help="the largest")
@results_option
def _work(arguments: Arguments) -> int:
    """Build GRAPHS with TensorRT-RTX, and count what is left after its fusion."""
    heads = ["Graph", "Nodes", "Casts", "Kernels", "Of them, only copies", "Waits"]
    rows = [heads, *(_row(path, arguments.batch) for path in arguments.graphs)]
    print(open_library("tensorrt-rtx").release, text_table(rows), sep="\n")
    add_results(arguments.output, rows)
    return 0


def main(argv: Sequence[str] | None = None, name: str | None = None) -> int:
    return run(_work, argv, name)
