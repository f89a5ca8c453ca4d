"""How training's time and memory grow with ten times the images, on generated parts.

python -m normocc.benchmarks.studies.growth [--images N] [--preset P]
"""

import argparse
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from normocc.benchmarks.demo.parts import write_set
from normocc.benchmarks.peers.training import time_process
from normocc.benchmarks.report.text import figure, text_table
from normocc.runtime import cli
from normocc.train.recipe import PRESETS

_TRAIN = "import sys; from normocc.train.command import main; sys.exit(main())"


def _work(arguments: argparse.Namespace) -> int:
    runs = []
    with tempfile.TemporaryDirectory() as scratch:
        for count in (arguments.images, 10 * arguments.images):
            folder = write_set(Path(scratch, str(count)), train=count, good=0, defective=0, size=256)
            output = folder / "part.safetensors"
            options = [str(folder / "train" / "good"), "-o", str(output), "--preset", arguments.preset]
            run = time_process(f"{count} images", [sys.executable, "-c", _TRAIN, *options])
            runs.append((run["seconds"], run["peak_memory_mb"], output.stat().st_size / 1e6))
    small, large = runs
    rows = [
        ["Images", "Seconds", "Peak memory, MB", "Checkpoint, MB"],
        [str(arguments.images), *map(figure, small)],
        [str(10 * arguments.images), *map(figure, large)],
        ["Ratio", *(f"{after / before:.2f}" for before, after in zip(small, large, strict=True))],
    ]
    print(text_table(rows))
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m normocc.benchmarks.studies.growth", description="Train on N and 10 N images."
    )
    parser.add_argument("--images", type=cli.positive_int, default=100, metavar="N")
    parser.add_argument("--preset", choices=PRESETS, default="default")
    return cli.run(parser, _work, argv)


if __name__ == "__main__":
    sys.exit(main())
