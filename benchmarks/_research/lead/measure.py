"""The measurements, as the object that the results file holds."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from normocc.benchmarks._research.hosts.c_binding import CDetector, as_frame
from normocc.benchmarks._research.lead.folder import time_folder
from normocc.benchmarks._research.lead.profile import profile
from normocc.benchmarks._research.peers.latency import time_beside_peers
from normocc.benchmarks.speed.latency import Schedule, clocked, interleave, median
from normocc.benchmarks.speed.stages import noise_frame
from normocc.benchmarks.speed.startup import measure_startup
from normocc.benchmarks.speed.streams import time_streams
from normocc.runtime import Detector
from normocc.runtime._system.cores import usable_cores
from normocc.runtime.model_file import open_model

FRAME = (900, 900)
_IN_DETAIL = ("default", "fast")


def measure(
    graphs: Mapping[str, Path], peers: Mapping[str, Path], library: Path, jpeg: Path, schedule: Schedule
) -> dict[str, Any]:
    """Both mappings are by label. `library` is libnormocc."""
    with ExitStack() as stack:
        ours = {label: stack.enter_context(Detector(graph)) for label, graph in graphs.items()}
        run = time_beside_peers(ours, peers, FRAME, schedule, None)
        for row in run["ours"]:
            row["macs"] = ours[row["label"]].card.training["macs"]
        run["c"] = {label: _beside_c(ours[label], graphs[label], library, schedule) for label in _IN_DETAIL}
    run["details"] = {
        label: _in_detail(graphs[label], ours[label].backend, jpeg, schedule) for label in _IN_DETAIL
    }
    run["profiles_ms"] = {}
    for row in run["ours"]:
        run["profiles_ms"][row["label"]], row["layers"] = profile(graphs[row["label"]], None)
    return run


def _beside_c(python: Detector, graph: Path, library: Path, schedule: Schedule) -> dict[str, Any]:
    """Each on its own `auto`."""
    frame = noise_frame(FRAME)
    with CDetector(library, graph, "auto") as c:
        in_c = partial(c.score, as_frame(frame, "rgb", np.empty(FRAME[::-1], np.float32)))
        samples = interleave(
            {"c": clocked(in_c), "python": clocked(lambda: python(frame).anomaly_map)}, schedule
        )
        provider = c.info.provider_name.decode()
    return {"provider": provider, "c_ms": median(samples["c"]), "python_ms": median(samples["python"])}


def _in_detail(graph: Path, backend: str, jpeg: Path, schedule: Schedule) -> dict[str, Any]:
    counts, model, frame = sorted({1, min(4, usable_cores())}), open_model(graph), noise_frame(FRAME)
    streams = [time_streams(model, backend, count, frame, schedule).to_json() for count in counts]
    return {
        "streams": [each | {"model": graph.name} for each in streams],
        "folder_frames_per_second": time_folder(graph, backend, jpeg),
        "startup": asdict(measure_startup(graph, "auto", None, 1, FRAME)),
    }
