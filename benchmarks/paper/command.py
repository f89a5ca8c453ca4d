"""python -m normocc.benchmarks.paper: the paper's tables and figures. docs/paper.md has the results."""

import argparse
import json
import logging
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING

from normocc.runtime import NormoccError, cli
from normocc.runtime.files import cache_folder, check_output, write_file

if TYPE_CHECKING:
    from normocc.benchmarks.paper.study import Study
    from normocc.benchmarks.paper.tables import Table

log = logging.getLogger("normocc")

_TABLES = {
    "a": "protocol A: one score an image, from the penultimate features",
    "b": "protocol B: image and pixel AUROC for each category of parts",
    "c": "protocol C: the same, learnt online in one pass",
    "center": "ablation of the centre's type",
    "norm": "ablation of the centre's norm; --figure plots it",
    "encoder": "ablation of the encoder",
    "projector": "ablation of a convolution against a linear projector",
    "guide": "mean cosine similarity, and the norms that the paper calls feasible",
    "solver": "the moments solver against the paper's literal loop",
    "polar": "figure: norm and angle of the first category's projections",
    "tsne": "figure: t-SNE of the same, by the centre's type",
}
_PROTOCOLS = {"a": "paper-occ", "b": "paper", "c": "paper-online"}
_FIGURES = ("polar", "tsne")
_FORMATS = (".png", ".svg", ".pdf")
_NORMS, _POLAR_NORMS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0), (1.0, 8.0, 32.0)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m normocc.benchmarks.paper",
        description="Reproduce a table or figure of the paper. A rerun resumes, and encodes no image again.",
        epilog="tables:\n" + "\n".join(f"  {name:<10} {text}" for name, text in _TABLES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("table", choices=_TABLES, metavar="TABLE", help="one of those below")
    add(
        "data",
        nargs="+",
        metavar="DATA",
        help="a root as of MVTec AD, MPDD or VisA, one category, or a folder of classes; "
        "or fashion-mnist, cifar10, cifar100 or cats-vs-dogs, with =DIR for a local copy",
    )
    add("--encoder", action="append", metavar="TIMM_NAME", help="may be repeated (default: the paper's)")
    add(
        "--weights",
        type=Path,
        action="append",
        metavar="FILE",
        help="one for each --encoder, to work offline",
    )
    add("--only", action="append", metavar="CATEGORY", help="fit this category or class; may be repeated")
    add("--train-limit", type=cli.positive_int, metavar="N", help="the first N training images of each")
    add("--test-limit", type=cli.positive_int, metavar="N", help="the first N of each class or defect")
    add("--epochs", type=cli.positive_int, metavar="N", help="default: 20 on pooled features, else 50")
    add("--size", type=cli.size_argument, metavar="WxH", help="in place of the resize to 256 and crop to 224")
    add("--norm", type=cli.positive_float, action="append", metavar="X", help="for norm and polar; repeat it")
    add("--bf16", action="store_true", help="encode in BF16, which is faster on CPUs that have it")
    add("--through-graph", action="store_true", help="score every test image with the exported graph")
    add("--figure", type=Path, metavar="FILE", help="the .png, .svg or .pdf to draw")
    add("--cache", type=Path, metavar="DIR", help="default: `paper` in normocc's cache folder")
    add("--device", choices=("auto", "cpu", "cuda"), default="auto")
    add("--json", action="store_true", help="one line a table")
    return parser


def _check_call(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    table, figure = arguments.table, arguments.figure
    if table in _FIGURES and (not figure or len(arguments.data) > 1 or len(arguments.encoder or ()) > 1):
        parser.error(f"{table} takes one DATA, at most one --encoder, and --figure FILE")
    if figure and table not in (*_FIGURES, "norm"):
        parser.error(f"{table} has no figure; leave out --figure")
    if figure and figure.suffix.lower() not in _FORMATS:
        parser.error(f"--figure must end in one of {', '.join(_FORMATS)}")
    if arguments.weights and len(arguments.weights) != len(arguments.encoder or ()):
        parser.error("give one --weights for each --encoder, in the same order")
    if arguments.norm and table not in ("norm", "polar"):
        parser.error("--norm is for the norm and polar tables")
    if arguments.epochs and table == "c":
        parser.error("protocol C makes one pass; leave out --epochs")


def _open_study(arguments: argparse.Namespace) -> "Study":
    # Imported late, so that --help and a wrong call do not wait for PyTorch.
    from normocc.benchmarks.paper.cache import Cache
    from normocc.benchmarks.paper.data import open_data
    from normocc.benchmarks.paper.study import Study
    from normocc.benchmarks.paper.tasks import Limits
    from normocc.train.training import choose_device

    cache = Cache(arguments.cache or cache_folder() / "paper")
    limits = Limits(arguments.train_limit, arguments.test_limit)
    data = [open_data(source, cache.folder / "data", limits) for source in arguments.data]
    names = [task.name for each in data for task in each.tasks]
    if unknown := set(arguments.only or ()) - set(names):
        raise NormoccError(
            f"No category is named {', '.join(sorted(unknown))}. Use some of: {', '.join(names)}."
        )
    chosen = arguments.only or names
    data = [replace(each, tasks=tuple(task for task in each.tasks if task.name in chosen)) for each in data]
    for each in data:
        if arguments.table in ("b", "c", "solver") and not each.industrial:
            raise NormoccError(f"{each.name}: holds classes, not good and defective parts. Use table a.")
    if arguments.figure:
        check_output(arguments.figure, (path for each in data for task in each.tasks for path in task.files))
    return Study(
        [each for each in data if each.tasks],
        cache,
        choose_device(arguments.device),
        dict(zip_longest(arguments.encoder or (), arguments.weights or ())),
        arguments.size,
        arguments.epochs,
        arguments.bf16,
        arguments.through_graph,
    )


def _measure(study: "Study", arguments: argparse.Namespace) -> Iterator["Table"]:
    """Yield each table as it is finished, and write the figure if there is one."""
    from normocc.benchmarks.paper import figures, tables

    name, figure = arguments.table, None
    norms = sorted(set(arguments.norm or (_POLAR_NORMS if name == "polar" else _NORMS)))
    runs = [(data, encoder) for data in study.data for encoder in study.encoder_names(data.usual_preset)]
    if name in _PROTOCOLS:
        yield from (tables.protocol(study, data, _PROTOCOLS[name]) for data in study.data)
    elif name == "encoder":
        yield from (tables.encoders(study, data) for data in study.data)
    elif name == "norm":
        measured = [tables.norms(study, *run, norms) for run in runs]
        yield from measured
        figure = figures.norm_curves(measured, norms)
    elif name in _FIGURES:
        figure, table = (
            figures.polar(study, *runs[0], norms) if name == "polar" else figures.tsne(study, *runs[0])
        )
        yield table
    else:
        measure = {
            "center": tables.centers,
            "projector": tables.projectors,
            "guide": tables.guide,
            "solver": tables.solvers,
        }[name]
        yield from (measure(study, *run) for run in runs)
    if figure and arguments.figure:
        write_file(arguments.figure, figures.to_bytes(figure, arguments.figure.suffix[1:].lower()))
        log.info("Wrote %s", arguments.figure)


def _work(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> int:
    _check_call(parser, arguments)
    study = _open_study(arguments)
    for table in _measure(study, arguments):
        print(json.dumps(table.to_json()) if arguments.json else table.to_text() + "\n", flush=True)
    if study.unreadable:
        log.error("%d files could not be read, as listed above, and are in no figure.", len(study.unreadable))
    return 1 if study.unreadable else 0


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    return cli.run(parser, lambda arguments: _work(parser, arguments), argv)


if __name__ == "__main__":
    sys.exit(main())
