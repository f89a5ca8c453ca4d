"""A run's tables, and its points for the plot of accuracy against latency."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from normocc.benchmarks._research.lead.models import FINER, INT8, OURS
from normocc.benchmarks._research.peers.latency import latency_tables
from normocc.benchmarks._research.results import read_results
from normocc.benchmarks.report.text import figure, text_table

Run = Mapping[str, Any]
Rows = Iterator[Sequence[str]]
_LEADS = (
    ("default", "AnomalyDINO", 5),
    (FINER.format("default"), "AnomalyDINO", 3),
    (INT8, "AnomalyDINO", 7),
    ("fast", "PatchCore", 35),
)


def _targets(run: Run) -> Rows:
    def row(name: str, value: float, target: str, is_met: bool) -> Sequence[str]:
        return name, figure(value), target, "yes" if is_met else "NO"

    yield "Ratio", "Measured", "Target", "Met"
    ours = {each["label"]: each for each in run["ours"]}
    has_vnni = "vnni" in run["conditions"].get("cpu_features", "")
    for label, peer, least in _LEADS:
        lead = ours[label]["times_faster_than"][peer]
        cells = row(f"Times faster: {label} against {peer}", lead, f">= {least}", lead >= least)
        yield (*cells[:3], "needs VNNI") if label == INT8 and not has_vnni else cells
    for label, each in run["c"].items():
        ratio = each["c_ms"] / each["python_ms"]
        yield row(f"C's time over Python's: {label}", ratio, "<= 1.1", ratio <= 1.1)
    for label, details in run["details"].items():
        for case, rates in details["folder_frames_per_second"].items():
            ratio = min(rates["decoding"], rates["graph"]) / rates["infer"]
            yield row(
                f"A folder's time over its slower half: {label}, {case}", ratio, "<= 1.15", ratio <= 1.15
            )
    if training := run.get("training"):
        ratio, memory = training["time_ratio"], training["ours"]["peak_memory_mb"] / 1000
        yield row(f"Training time over {training['peer']['label']}'s", ratio, "<= 0.25", ratio <= 0.25)
        yield row("Training's peak memory, GB", memory, "<= 2", memory <= 2)


def _profiles(run: Run) -> Rows:
    profiles = run["profiles_ms"]
    yield "Profile, ms", *profiles
    for part in dict.fromkeys(part for each in profiles.values() for part in each):
        yield part, *(figure(each.get(part)) for each in profiles.values())
    yield "Multiply-accumulates, billions", *(figure(each["macs"] / 1e9) for each in run["ours"])


def stream_rows(run: Run) -> Rows:
    yield "Cameras at once", "Streams", "p50 ms", "p99 ms", "Frames/s"
    for label, details in run["details"].items():
        for each in details["streams"]:
            yield (
                label,
                str(each["streams"]),
                *(figure(each[key]) for key in ("p50_ms", "p99_ms", "frames_per_second")),
            )


def folder_rows(run: Run) -> Rows:
    yield "5-megapixel JPEGs a second", "Decoding alone", "Graph alone", "normocc-infer"
    for label, details in run["details"].items():
        for case, rates in details["folder_frames_per_second"].items():
            yield f"{label}, {case}", *map(figure, rates.values())


def _startups(run: Run) -> Rows:
    yield "Launch to first verdict", "Cold, s", "Cached, s", "Peak memory, MB"
    for label, details in run["details"].items():
        yield label, *(figure(details["startup"][key]) for key in ("cold_s", "cached_s", "peak_memory_mb"))


def tables(run: Run) -> str:
    machine = run["conditions"]
    blocks = [
        text_table(list(rows(run))) for rows in (_profiles, stream_rows, folder_rows, _startups, _targets)
    ]
    cpu = (
        f"{machine['cpu']}, {machine['cpu_cores']} cores ({machine.get('cpu_features', 'features unknown')})"
    )
    return "\n\n".join([latency_tables(run), *blocks, cpu])


def read_means(path: Path) -> dict[str, dict[str, float]]:
    """From the accuracy study: `image_auroc` and the share of sets that went `finer`, for whole rows."""

    def mean(row: Any, key: str) -> float:
        return fmean(fmean(each.get(key, 0) for each in seeds.values()) for seeds in row["sets"].values())

    def means(content: Any) -> dict[str, dict[str, float]]:
        rows = {
            name: row for name, row in content["rows"].items() if row["sets"].keys() == content["sets"].keys()
        }
        return {name: {key: mean(row, key) for key in ("image_auroc", "finer")} for name, row in rows.items()}

    return read_results(path, means, "Give one that the accuracy study wrote.")


def points(run: Run, means: Mapping[str, Mapping[str, float]]) -> tuple[Run, dict[str, float]]:
    """What `plot.draw` takes. A preset's time is the mean over the sets, at the scale that each chose."""
    times = {each["label"]: each["p50_ms"] for each in run["ours"]}
    ours = []
    for preset in OURS:
        finer = means.get(preset, {}).get("finer", 0)
        ours.append(
            {"label": preset, "p50_ms": (1 - finer) * times[preset] + finer * times[FINER.format(preset)]}
        )
    return {**run, "ours": ours}, {label: 100 * each["image_auroc"] for label, each in means.items()}
