"""python -m normocc.benchmarks.peers: our models beside anomalib's, on this machine."""

import argparse
import json
import logging
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from normocc.benchmarks.peers.environment import ANOMALIB, PEERS, PeerEnvironment
from normocc.benchmarks.peers.latency import latency_tables, time_beside_peers
from normocc.benchmarks.peers.training import time_training, training_table
from normocc.benchmarks.speed.latency import Schedule
from normocc.runtime import Detector, NormoccError, cli
from normocc.runtime.backends import BACKENDS
from normocc.runtime.files import cache_folder, check_output, write_file

log = logging.getLogger("normocc")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m normocc.benchmarks.peers",
        description=f"Time our models beside those of anomalib {ANOMALIB}, which is installed on first use.",
    )
    add = parser.add_argument
    add("models", type=Path, nargs="*", metavar="OURS.onnx", help="each is labelled by its file's stem")
    add("--train", type=Path, metavar="GOOD_DIR", help="time training on this folder instead")
    add("--replot", type=Path, metavar="RUN.json", help="draw a run saved with -o instead")
    add("--json", action="store_true", help="print one JSON object instead of tables")
    add("-o", "--output", type=Path, metavar="RUN.json", help="also write the JSON here")
    add("--accuracy", type=Path, metavar="FILE.json", help='{"label": mean image AUROC}, for --plot')
    add("--plot", type=Path, metavar="FILE.png", help="draw accuracy against latency, as .png, .svg or .pdf")
    add("--peer", action="append", choices=PEERS, help="may be repeated (default: all)")
    add("--folder", type=Path, metavar="DIR", help="keeps anomalib and its graphs (default: in the cache)")
    add("--backend", choices=("auto", *BACKENDS), default="auto", help="for our models (default: auto)")
    add("--threads", type=cli.positive_int, metavar="N", help="CPU threads for every graph")
    add("--frame", type=cli.size_argument, default=(900, 900), metavar="WxH", help="default: 900x900")
    add("--seconds", type=cli.positive_float, default=5.0, metavar="S", help="for each model (default: 5)")
    return parser


def _check_call(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    if sum(map(bool, (arguments.models, arguments.train, arguments.replot))) != 1:
        parser.error("give one of: models to time, --train, --replot")
    if bool(arguments.plot) != bool(arguments.accuracy) or (arguments.replot and not arguments.plot):
        parser.error("a plot needs both --accuracy and --plot")
    if arguments.plot and (arguments.train or arguments.plot.suffix.lower() not in (".png", ".svg", ".pdf")):
        parser.error("--plot draws latency, not training, into a .png, .svg or .pdf file")
    labels = [*(model.stem for model in arguments.models), *PEERS.values()]
    if len(set(labels)) < len(labels):
        parser.error("the models' file names must differ from each other and from the peers' labels")


def _time_models(arguments: argparse.Namespace, environment: PeerEnvironment) -> dict:
    with ExitStack() as stack:
        ours = {
            model.stem: stack.enter_context(Detector(model, arguments.backend, threads=arguments.threads))
            for model in arguments.models
        }
        if any(detector.backend in ("tensorrt", "cuda") for detector in ours.values()):
            log.warning("The peers run on the CPU and ours on a GPU. For a fair ratio, name a CPU backend.")
        graphs = {PEERS[peer]: environment.graph(peer) for peer in arguments.peer or PEERS}
        schedule = Schedule(arguments.seconds, runs=10)
        return time_beside_peers(ours, graphs, arguments.frame, schedule, arguments.threads)


def _saved_run(path: Path) -> tuple[dict, list[str]]:
    try:
        run = json.loads(path.read_bytes())
        latency_tables(run)
        return run, [row["label"] for row in run["ours"] + run["peers"]]
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise NormoccError(f"{path}: is not a saved run of latencies ({error}). Save one with -o.") from error


def _work(arguments: argparse.Namespace) -> int:
    for output in filter(None, (arguments.output, arguments.plot)):
        check_output(output, [*arguments.models, arguments.accuracy, arguments.replot])
    labels = [*(model.stem for model in arguments.models), *(PEERS[p] for p in arguments.peer or PEERS)]
    if arguments.replot:
        run, labels = _saved_run(arguments.replot)
    if arguments.plot:
        # Imported late, as matplotlib would raise the floor of the peak memory that --train reads.
        from normocc.benchmarks.peers import plot

        accuracy = plot.read_accuracy(arguments.accuracy, labels)
    environment = PeerEnvironment(arguments.folder or cache_folder() / "peers")
    if arguments.train:
        run = {**time_training(arguments.train, environment), "anomalib": ANOMALIB}
    elif arguments.models:
        run = {**_time_models(arguments, environment), "anomalib": ANOMALIB}
    print(json.dumps(run) if arguments.json else (training_table if arguments.train else latency_tables)(run))
    if arguments.output:
        write_file(arguments.output, json.dumps(run, indent=1).encode() + b"\n")
    if arguments.plot:
        write_file(arguments.plot, plot.draw(run, accuracy, arguments.plot.suffix[1:].lower()))
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()

    def work(arguments: argparse.Namespace) -> int:
        _check_call(parser, arguments)
        return _work(arguments)

    return cli.run(parser, work, argv)


if __name__ == "__main__":
    sys.exit(main())
