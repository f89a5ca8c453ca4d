"""normocc-infer: score files and folders."""

import json
import logging
import sys
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, redirect_stdout
from typing import TextIO

import click

from normocc.runtime._archive.jobs import Job, list_jobs
from normocc.runtime._archive.journal import Journal
from normocc.runtime._archive.ray_scoring import Chunk, Work, score_on_ray
from normocc.runtime._archive.row_files import write_rows
from normocc.runtime._archive.rows import Row, as_text
from normocc.runtime._archive.scene import CURE, LEAST_FRAMES, differ_alike
from normocc.runtime._archive.streams import open_streams, score_in_streams
from normocc.runtime._cli import params
from normocc.runtime._cli.command import Arguments, command, run
from normocc.runtime._cli.console import progress
from normocc.runtime._cli.params import COUNT
from normocc.runtime.detector import MAX_BATCH
from normocc.runtime.files import check_output
from normocc.runtime.model_file import open_model

log = logging.getLogger("normocc")

_RESULTS = params.Suffixed(
    ".jsonl", ".ndjson", ".json", ".csv", ".parquet", advice=".csv, .jsonl or .parquet"
)
_BATCH = params.Within("n", click.IntRange(1, MAX_BATCH), f"a whole number from 1 to {MAX_BATCH}")


def _watched(
    rows: Iterable[Row], total: int, arguments: Arguments, counts: Counter[str], stdout: TextIO
) -> Iterator[Row]:
    """Count the rows as they pass, and print them unless they go to a file."""
    # Lines on a terminal show progress by themselves.
    with_bar = total > 100 and (arguments.output or not stdout.isatty())
    for row in progress(rows, "Scoring", total) if with_bar else rows:
        counts["failed" if "error" in row else "anomalous" if row["anomalous"] else "good"] += 1
        if not arguments.output:
            print(json.dumps(row) if arguments.json else as_text(row), file=stdout, flush=True)
        elif "error" in row:
            log.error("%s", row["error"])
        yield row


def _noting(rows: Iterable[Row], rejected: list[str]) -> Iterator[Row]:
    for row in rows:
        if row.get("anomalous"):
            rejected.append(row["path"])
        yield row


def _score_here(arguments: Arguments, jobs: Sequence[Job], counts: Counter[str]) -> set[str]:
    """Returns the backends used."""
    options = {"threshold": arguments.threshold, "max_batch": arguments.batch}
    shape = len(jobs), arguments.streams, arguments.threads
    with (
        open_streams(open_model(arguments.model), arguments.backend, *shape, **options) as detectors,
        closing(score_in_streams(detectors, jobs, arguments.regions)) as scored,
    ):
        detector = detectors[0]
        rejected: list[str] = []
        rows = _noting(scored, rejected)
        rows = _watched(rows, len(jobs), arguments, counts, sys.stdout)
        if arguments.output:
            write_rows(arguments.output, rows)
        else:
            deque(rows, maxlen=0)
        if len(rejected) >= max(LEAST_FRAMES, counts["good"]) and differ_alike(detector, rejected):
            log.warning(
                "%d of %d frames are rejected, nearly all for the same places. If the parts are good, "
                "the scene has changed since training. %s",
                len(rejected),
                len(rejected) + counts["good"],
                CURE,
            )
    return {detector.backend}


def _score_on_ray(arguments: Arguments, jobs: Sequence[Job], counts: Counter[str]) -> set[str]:
    """Returns the backends used."""
    model = open_model(arguments.model)
    threshold = arguments.threshold or model.card.threshold
    work = Work(
        model, arguments.backend, threshold, arguments.threads or 1, arguments.batch, arguments.regions
    )
    journal = Journal(arguments.output, model.digest, threshold) if arguments.output else None
    remaining = journal.remaining(jobs, arguments.regions) if journal else jobs
    if len(remaining) < len(jobs):
        log.info("%d of %d files are done already.", len(jobs) - len(remaining), len(jobs))
    backends: set[str] = set()

    def rows(chunks: Iterable[Chunk]) -> Iterator[Row]:
        for chunk in chunks:
            backends.add(chunk.backend)
            if journal:
                journal.add(chunk.rows, chunk.stamps)
            yield from chunk.rows

    if remaining:
        # Ray prints its notices, such as a worker's death, to stdout, where the results are.
        stdout = sys.stdout
        with (
            redirect_stdout(sys.stderr),
            score_on_ray(arguments.ray, work, remaining, arguments.workers) as chunks,
        ):
            deque(_watched(rows(chunks), len(remaining), arguments, counts, stdout), maxlen=0)
    if journal:
        journal.finish()
    return backends


@command(
    "normocc-infer",
    "part.onnx today/ --maps maps/",
    epilog="Exit code: 0 if every file was scored, whatever the verdicts; 1 if not; 2 for a wrong call.",
)
@click.argument("model", metavar="MODEL.onnx")
@click.argument("inputs", metavar="FILE_OR_DIR...", nargs=-1, required=True)
@click.option("--json", is_flag=True, help="print JSON Lines instead of text")
@click.option(
    "-o", "--output", type=_RESULTS, help="write the results here instead: .csv, .jsonl or .parquet"
)
@click.option("--regions", is_flag=True, help="add each defect's box, area, peak and kind")
@click.option("--maps", metavar="DIR", help="write a heat map over each image, as DIR/NAME.map.png")
@params.threshold
@params.backend
@params.threads
@click.option("--streams", type=params.STREAMS, help="detectors at work at once (default: as many as pay)")
@click.option("--batch", type=_BATCH, help="frames the graph gets at once (default: the model's)")
@click.option(
    "--ray", metavar="ADDRESS|local", help="score on a Ray cluster; with -o, a rerun skips what is done"
)
@click.option("--workers", type=COUNT, help="detectors on Ray (default: as many as fit)")
def _infer(arguments: Arguments) -> int:
    """Score images and videos with an exported graph: one line a frame, from folders of any depth."""
    if arguments.workers and not arguments.ray:
        raise click.UsageError("--workers needs --ray; for one process, use --threads")
    if arguments.streams and arguments.ray:
        raise click.UsageError("--streams is for one process; with --ray, use --workers")
    jobs = list_jobs(arguments.inputs, arguments.maps)
    if arguments.output:
        check_output(arguments.output, [arguments.model, *(job.path for job in jobs)])
    if jobs[0].map_path:
        check_output(jobs[0].map_path, [arguments.model])
    counts: Counter[str] = Counter()
    if backends := (_score_on_ray if arguments.ray else _score_here)(arguments, jobs, counts):
        summary = ", ".join(f"{counts[verdict]} {verdict}" for verdict in ("good", "anomalous", "failed"))
        log.info("%s, on %s.", summary, " and ".join(sorted(backends)))
    return 1 if counts["failed"] else 0


def main(argv: Sequence[str] | None = None) -> int:
    return run(_infer, argv)


if __name__ == "__main__":
    raise SystemExit(main())
