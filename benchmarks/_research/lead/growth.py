"""How training's time and memory grow with ten times the images, on generated parts."""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import click

from normocc.benchmarks._research.peers.training import TRAIN, time_process
from normocc.benchmarks.demo.parts import write_set
from normocc.benchmarks.report.text import figure, text_table
from normocc.runtime._cli.command import Arguments, command, run
from normocc.runtime._cli.params import COUNT
from normocc.train.recipe import PRESETS


@command("python -m normocc.benchmarks.studies.growth", "--images 60")
@click.option("--images", type=COUNT, default=100, show_default=True)
@click.option("--preset", type=click.Choice(tuple(PRESETS)), default="default")
def _work(arguments: Arguments) -> int:
    """Train on N and on 10 N images."""
    runs = []
    with tempfile.TemporaryDirectory() as scratch:
        for count in (arguments.images, 10 * arguments.images):
            folder = write_set(Path(scratch, str(count)), train=count, good=0, defective=0, size=256)
            output = folder / "part.safetensors"
            options = [str(folder / "train" / "good"), "-o", str(output), "--preset", arguments.preset]
            cost = time_process(f"{count} images", [*TRAIN, *options])
            runs.append((cost["seconds"], cost["peak_memory_mb"], output.stat().st_size / 1e6))
    small, large = runs
    rows = [
        ["Images", "Seconds", "Peak memory, MB", "Checkpoint, MB"],
        [str(arguments.images), *map(figure, small)],
        [str(10 * arguments.images), *map(figure, large)],
        ["Ratio", *(f"{after / before:.2f}" for before, after in zip(small, large, strict=True))],
    ]
    print(text_table(rows))
    return 0


def main(argv: Sequence[str] | None = None, name: str | None = None) -> int:
    return run(_work, argv, name)


if __name__ == "__main__":
    sys.exit(main())
