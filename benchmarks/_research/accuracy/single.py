"""python -m normocc.benchmarks.studies.accuracy, as it was released: one study, kept in a work folder."""

import sys
from collections.abc import Sequence
from dataclasses import replace

import click

from normocc.benchmarks._research.accuracy.studies import Rows, dirty, few, headline
from normocc.benchmarks._research.accuracy.trial import Trial, find_sets
from normocc.benchmarks._research.results import mean_of_known
from normocc.benchmarks.report.text import text_table
from normocc.runtime._cli import params
from normocc.runtime._cli.command import Arguments, command, run
from normocc.train.recipe import PRESETS


def precision(trial: Trial) -> Rows:
    """FP16 and INT8 graphs on ONNX Runtime, which rounds as the graph says, and BF16 on OpenVINO."""
    for label, graph, backend in (
        ("FP32", "fp32", "openvino"),
        ("FP16", "fp16", "cpu"),
        ("BF16", "fp32", "openvino-bf16"),
        ("INT8", "int8", "openvino-bf16"),
    ):
        result = trial.measure(trial.checkpoint("all"), graph, backend)
        yield from (
            (f"{label} {name}", result[name]) for name in ("image_auroc", "false_alarm_rate", "recall")
        )


_STUDIES = {study.__name__: study for study in (headline, precision, few, dirty)}


@command("python -m normocc.benchmarks.studies.accuracy", "headline sets/ --preset fast")
@click.argument("study", type=click.Choice(tuple(_STUDIES)))
@click.argument("data", type=params.PATH, envvar="NORMOCC_DATA", default=".")
@click.option("--preset", type=click.Choice(tuple(PRESETS)), default="default")
@click.option("--encoder", metavar="TIMM_NAME")
@click.option("--set", multiple=True, metavar="NAME", help="only this set; may be repeated")
@click.option("--backend", default="auto", metavar="B")
@click.option("--work", type=params.PATH, default="build/accuracy", help="keeps models and results")
def _work(arguments: Arguments) -> int:
    """Measure a preset on the sets in DATA. `python -m normocc.benchmarks accuracy` has more studies."""
    known = [each.name for each in find_sets(arguments.data) if each.name in arguments.set]
    folders, recipe = find_sets(arguments.data.resolve(), known or arguments.set), PRESETS[arguments.preset]
    recipe = replace(recipe, encoder=arguments.encoder or recipe.encoder)
    table: dict[str, list[float | None]] = {}
    for folder in folders:
        work = arguments.work / f"{recipe.preset}-{recipe.encoder}" / folder.name
        for label, value in _STUDIES[arguments.study](Trial(folder, recipe, work, arguments.backend)):
            table.setdefault(label, []).append(value)
    rows = [["%", *(folder.name for folder in folders), "mean"]]
    for label, values in table.items():
        cells, mean = ["-" if each is None else f"{100 * each:.1f}" for each in values], mean_of_known(values)
        rows.append([label, *cells, "-" if mean is None else f"{100 * mean:.2f}"])
    print(text_table(rows))
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return run(_work, argv)


if __name__ == "__main__":
    sys.exit(main())
