"""normocc-eval: how well a model tells good parts from defective ones."""

import argparse
import json
import logging
from collections.abc import Sequence
from pathlib import Path

from normocc.benchmarks.quality.datasets import read_pair, read_set
from normocc.benchmarks.quality.evaluation import Evaluation, evaluate
from normocc.benchmarks.quality.report import eval_report
from normocc.benchmarks.report.text import percent, text_table
from normocc.runtime import Detector, cli
from normocc.runtime.backends import BACKENDS
from normocc.runtime.files import check_output, write_file

log = logging.getLogger("normocc")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="normocc-eval", description="Measure a model's accuracy on labelled images."
    )
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL.onnx", help="a graph written by normocc-export")
    add(
        "set",
        type=Path,
        nargs="?",
        metavar="SET_DIR",
        help="holds test/good and test/<defect> as MVTec AD does, or good and bad",
    )
    add("--good", type=Path, metavar="DIR", help="good images, in place of SET_DIR")
    add("--bad", type=Path, metavar="DIR", help="defective images, in place of SET_DIR")
    add("--masks", type=Path, metavar="DIR", help="defect masks (default: SET_DIR/ground_truth, if there)")
    add("--json", action="store_true", help="print one JSON object, with every image's score")
    add("--report", type=Path, metavar="FILE.html", help="write a report that opens offline")
    add("--threshold", type=cli.positive_float, metavar="X", help="use this in place of the model's")
    add("--backend", choices=("auto", *BACKENDS), default="auto", help="default: the fastest that works")
    add("--threads", type=cli.positive_int, metavar="N", help="CPU threads for the graph")
    return parser


def _summary(evaluation: Evaluation) -> str:
    good, defective = evaluation.good_scores, evaluation.defective_scores
    rows = [
        ("Image AUROC", percent(evaluation.image_auroc), ""),
        ("Pixel AUROC", percent(evaluation.pixel_auroc), ""),
        ("AUPRO", percent(evaluation.aupro), ""),
        ("False alarms", percent(evaluation.false_alarm_rate), f"{evaluation.rejected(good)} of {len(good)}"),
        ("Recall", percent(evaluation.recall), f"{evaluation.rejected(defective)} of {len(defective)}"),
    ]
    title = f"{evaluation.name}: threshold {evaluation.threshold:.5g}, on {evaluation.backend}"
    blocks = [title, text_table(rows)]
    if len(kinds := evaluation.by_defect()) > 1:
        lines = [(name, f"{s.caught} of {s.images}", percent(s.image_auroc)) for name, s in kinds.items()]
        blocks.append(text_table([("Defect", "Caught", "Image AUROC"), *lines]))
    if evaluation.failures:
        blocks.append(f"Incomplete: {len(evaluation.failures)} of the files could not be used.")
    return "\n\n".join(blocks)


def _work(arguments: argparse.Namespace) -> int:
    if arguments.set:
        test_set = read_set(arguments.set, arguments.masks)
    else:
        test_set = read_pair(arguments.good, arguments.bad, arguments.masks)
    if arguments.report:
        files = [path for sample in test_set.samples for path in (sample.path, sample.mask)]
        check_output(arguments.report, [arguments.model, *files])
    with Detector(
        arguments.model, arguments.backend, threshold=arguments.threshold, threads=arguments.threads
    ) as detector:
        evaluation = evaluate(detector, test_set)
        if evaluation.image_auroc is None:
            log.warning("AUROC needs both good and defective images, and only one kind or none was scored.")
        print(json.dumps(evaluation.to_json()) if arguments.json else _summary(evaluation))
        if arguments.report:
            write_file(arguments.report, eval_report(evaluation, detector, str(arguments.model)))
            log.info("Report: %s", arguments.report)
    return 1 if evaluation.failures else 0


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()

    def work(arguments: argparse.Namespace) -> int:
        if bool(arguments.set) == bool(arguments.good or arguments.bad):
            parser.error("give either SET_DIR, or --good and --bad")
        return _work(arguments)

    return cli.run(parser, work, argv)
