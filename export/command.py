"""normocc-export."""

import argparse
import logging
import shlex
from collections.abc import Sequence
from pathlib import Path

from normocc.runtime import cli
from normocc.runtime.files import check_output
from normocc.runtime.imaging.images import find_images

log = logging.getLogger("normocc")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="normocc-export", description="Fuse a checkpoint into one verified ONNX file."
    )
    add = parser.add_argument
    add("checkpoint", type=Path, help="a .safetensors file from normocc-train")
    add("-o", "--output", type=Path, required=True, metavar="FILE", help="the .onnx file to write")
    precision = parser.add_mutually_exclusive_group().add_argument
    precision("--fp16", action="store_true", help="FP16 weights and activations, for GPUs")
    precision("--int8", action="store_true", help="INT8 weights and activations; needs --calibration")
    add("--calibration", type=Path, metavar="GOOD_DIR", help="good images, such as the training folder")
    add(
        "--frame",
        type=cli.size_argument,
        metavar="WxH",
        help="take frames of this size, and resize in the graph",
    )
    level = parser.add_mutually_exclusive_group().add_argument
    level(
        "--false-alarm-rate",
        type=cli.rate_argument,
        metavar="P",
        help="set the threshold anew, for this rate",
    )
    level("--threshold", type=cli.positive_float, metavar="X", help="store this threshold")
    add("--triton", type=Path, metavar="DIR", help="also write a Triton model repository")
    return parser


def _work(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> int:
    if arguments.int8 != (arguments.calibration is not None):
        parser.error("--int8 and --calibration GOOD_DIR go together")
    check_output(arguments.output, [arguments.checkpoint])
    if arguments.calibration and arguments.output.exists():
        check_output(arguments.output, find_images(arguments.calibration))

    # Imported late, so that --help and a wrong call do not wait for PyTorch.
    from normocc.export.exporting import export
    from normocc.export.triton import write_repository
    from normocc.train.checkpoint import load_checkpoint
    from normocc.train.summary import rate_warning
    from normocc.train.training import with_false_alarm_rate

    model = load_checkpoint(arguments.checkpoint)
    if arguments.false_alarm_rate:
        model = with_false_alarm_rate(model, arguments.false_alarm_rate)
        if warning := rate_warning(model):
            log.warning("%s", warning)
    precision = "int8" if arguments.int8 else "fp16" if arguments.fp16 else "fp32"
    options = {name: getattr(arguments, name) for name in ("calibration", "frame", "threshold")}
    card = export(model, arguments.output, precision, **options)
    megabytes = arguments.output.stat().st_size / 1e6
    width, height = card.input_size
    print(
        f"Wrote {arguments.output}: {precision.upper()}, input {width}x{height}, "
        f"threshold {card.threshold:.4f}, {megabytes:.0f} MB."
    )
    if arguments.triton:
        write_repository(arguments.output, arguments.triton)
    print(f"Next: normocc-infer {shlex.quote(str(arguments.output))} FILE_OR_DIR")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    return cli.run(parser, lambda arguments: _work(parser, arguments), argv)
