"""Our models from end to end against the peers' bare graphs, in one interleaved run."""

import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from normocc.benchmarks._research.peers.backends import fastest_backend
from normocc.benchmarks.report.text import figure, percent, text_table
from normocc.benchmarks.speed.latency import Latency, Schedule, clocked, interleave
from normocc.benchmarks.speed.stages import EndToEnd, median_stages, noise_frame, outside_graph_share
from normocc.runtime import Detector
from normocc.runtime._imaging.resize import Size
from normocc.runtime._system.conditions import machine_conditions

log = logging.getLogger("normocc")


def time_beside_peers(
    ours: Mapping[str, Detector],
    peers: Mapping[str, Path],
    frame_size: Size,
    schedule: Schedule,
    threads: int | None,
) -> dict[str, Any]:
    """Both mappings are by label. Returns the object that `--json` prints."""
    frame = noise_frame(frame_size)
    tasks: dict[str, Callable[[], Any]] = {label: EndToEnd(each, [frame]) for label, each in ours.items()}
    choices = {}
    for label, graph in peers.items():
        log.info("Trying %s on each backend", label)
        choices[label] = fastest_backend(graph, threads)
        tasks[label] = clocked(choices[label].run)
    samples = interleave(tasks, schedule)
    theirs = {label: Latency(tuple(samples[label])) for label in peers}

    def our_row(label: str, detector: Detector) -> dict[str, Any]:
        latency = Latency(tuple(map(sum, samples[label])))
        return {
            "label": label,
            "backend": detector.backend,
            "precision": detector.engine.precision,
            **latency.to_json(),
            "stages_ms": median_stages(samples[label])._asdict(),
            "outside_graph_share": outside_graph_share(samples[label]),
            "times_faster_than": {peer: each.p50 / latency.p50 for peer, each in theirs.items()},
            "conditions": detector.engine.conditions(),
        }

    return {
        "ours": [our_row(*item) for item in ours.items()],
        "peers": [
            {
                "label": label,
                "backend": choice.backend,
                **theirs[label].to_json(),
                "trials_ms": choice.trials_ms,
                "file_mb": peers[label].stat().st_size / 1e6,
            }
            for label, choice in choices.items()
        ],
        "frame_size": frame_size,
        "threads": threads,
        "conditions": machine_conditions(),
    }


def latency_tables(run: Mapping[str, Any]) -> str:
    ours, peers = run["ours"], run["peers"]

    def cells(row: Mapping[str, Any]) -> Sequence[str]:
        return row["label"], row["backend"], figure(row["p50_ms"]), figure(row["p99_ms"]), str(row["runs"])

    headings = ("Backend", "p50 ms", "p99 ms", "Runs")
    our_rows = [(*cells(row), percent(row["outside_graph_share"])) for row in ours]
    peer_rows = [
        (*cells(peer), *(f"{row['times_faster_than'][peer['label']]:.2f}x" for row in ours)) for peer in peers
    ]
    return "\n".join(
        [
            "Ours, end to end: a {}x{} frame in memory to its score and map".format(*run["frame_size"]),
            text_table([("Model", *headings, "Outside the graph"), *our_rows], labels=2),
            "",
            "The peers' bare graphs, and how many times faster each of ours is at p50",
            text_table([("Peer", *headings, *(row["label"] for row in ours)), *peer_rows], labels=2),
        ]
    )
