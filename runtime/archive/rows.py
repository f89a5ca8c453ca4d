"""One row of results a file, the same in one process and on Ray."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import cv2

from normocc.runtime.archive.jobs import Job
from normocc.runtime.detector import Detector
from normocc.runtime.errors import NormoccError
from normocc.runtime.files import write_file
from normocc.runtime.imaging.frames import memory_for
from normocc.runtime.imaging.images import read_image
from normocc.runtime.imaging.overlay import overlay
from normocc.runtime.result import Result

Row = dict[str, Any]
"""`path`, `score`, `threshold`, `anomalous` and on request `regions`; or `path` and `error`."""


def score_rows(detector: Detector, jobs: Sequence[Job], regions: bool) -> Iterator[Row]:
    """Score the jobs in order and write their overlays."""
    with_map = regions or any(job.map_path for job in jobs)
    outcomes = detector.score_files((job.path for job in jobs), with_map=with_map)
    for job, (path, result) in zip(jobs, outcomes, strict=True):
        try:
            if isinstance(result, NormoccError):
                raise result
            row = {
                "path": path,
                "score": result.score,
                "threshold": result.threshold,
                "anomalous": result.anomalous,
            }
            with memory_for(path):
                if regions:
                    row["regions"] = [dataclasses.asdict(region) for region in result.regions]
                if job.map_path:
                    write_file(job.map_path, _overlay_png(path, result, detector.card.bit_depth))
        except NormoccError as error:
            row = {"path": path, "error": str(error)}
        yield row


def _overlay_png(path: str, result: Result, bit_depth: int | None) -> bytes:
    # Decoded again, because frames that wait for a batch are held at the graph's size only.
    picture = overlay(read_image(path, bit_depth), result)
    return cv2.imencode(".png", cv2.cvtColor(picture, cv2.COLOR_RGB2BGR))[1].tobytes()


def as_text(row: Row) -> str:
    """A row for people to read."""
    if "error" in row:
        return f"{row['path']}: ERROR  {row['error'].removeprefix(row['path'] + ': ')}"
    verdict = "ANOMALOUS" if row["anomalous"] else "good"
    lines = [f"{row['path']}: {verdict}  score {row['score']:.5g}  threshold {row['threshold']:.5g}"]
    for region in row.get("regions", ()):
        left, top, width, height = region["box"]
        lines.append(
            f"  region {width}x{height} at ({left}, {top})  area {region['area']}  peak {region['peak']:.5g}"
        )
    return "\n".join(lines)
