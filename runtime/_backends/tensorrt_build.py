"""Building a TensorRT engine that keeps the graph's own precisions. c/tensorrt/build.cpp is its twin."""

import logging
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from normocc.runtime._backends.tensorrt_library import Library
from normocc.runtime.model_file import ModelFile

_log = logging.getLogger("normocc")
Shape = tuple[int, ...]
RECIPE_VERSION = 1
"""Part of an engine's cache key. Raise it, here and in c/src/tensorrt_cache.c, when a build changes."""


@dataclass(frozen=True)
class Recipe:
    """Every choice in a build. Flags go by name: their bits move."""

    network_flags: tuple[str, ...]
    flags_on: tuple[str, ...]
    flags_off: tuple[str, ...]
    profile: tuple[Shape, Shape, Shape]
    """The smallest input, the one that kernels are tuned for, and the largest."""
    previews: tuple[str, ...] = ()
    logs_layers: bool = False
    """For a study of what is fused."""


def choose_recipe(trt: Any, model: ModelFile, max_batch: int) -> Recipe:
    network_flags = tuple(
        name
        for name in ("EXPLICIT_BATCH", "STRONGLY_TYPED")
        if hasattr(trt.NetworkDefinitionCreationFlag, name)
    )
    flags_on: tuple[str, ...] = ()
    previews: tuple[str, ...] = ()
    # A strongly typed network takes its types from the graph and forbids these flags. 8.6 needs them.
    if "STRONGLY_TYPED" not in network_flags:
        needed = {"fp16": ("FP16", "OBEY_PRECISION_CONSTRAINTS"), "int8": ("INT8",)}
        flags_on = tuple(flag for name in needed if name in model.card.precision for flag in needed[name])
        # Without it, 8.6 lets only one context use a profile, and each batch size has its own context.
        previews = ("PROFILE_SHARING_0806",) if max_batch > 1 else ()
    width, height = model.card.input_size
    one, most = (1, height, width, 3), (max_batch, height, width, 3)
    # TF32 is on by default, and would round FP32 products to FP16's mantissa.
    return Recipe(network_flags, flags_on, ("TF32",), (one, one, most), previews)


def build_engine(
    library: Library, model: ModelFile, recipe: Recipe, timings: bytearray | None = None, monitor: Any = None
) -> bytes:
    """The serialised engine for the current GPU. Needs its context current.

    `timings` is TensorRT's timing cache, which may be empty, and is replaced by the one after the build.
    """
    trt = library.trt
    builder = library.create("Builder")
    bits = sum(1 << int(getattr(trt.NetworkDefinitionCreationFlag, name)) for name in recipe.network_flags)
    network = library.require(builder.create_network(bits), "creating a network")
    # The parser owns the weights, so it must live until the build ends.
    parser = library.create("OnnxParser", network)
    if not parser.parse(model.content):
        library.take_errors()
        causes = "; ".join(str(parser.get_error(index)) for index in range(parser.num_errors))
        raise RuntimeError(f"parsing: {causes}")
    config = builder.create_builder_config()
    for name in recipe.flags_on:
        config.set_flag(getattr(trt.BuilderFlag, name))
    for name in recipe.flags_off:
        config.clear_flag(getattr(trt.BuilderFlag, name))
    for name in recipe.previews:
        config.set_preview_feature(getattr(trt.PreviewFeature, name), True)
    if recipe.logs_layers:
        config.profiling_verbosity = trt.ProfilingVerbosity.DETAILED
    if monitor is not None:
        config.progress_monitor = monitor
    if "FP16" in recipe.flags_on:
        _pin_fp32_layers(trt, network)
    profile = builder.create_optimization_profile()
    profile.set_shape("image", *recipe.profile)
    library.require(config.add_optimization_profile(profile) >= 0, "adding the profile")
    cache = None if timings is None else _attach_timings(library, config, bytes(timings))
    plan = bytes(library.require(builder.build_serialized_network(network, config), "building"))
    if timings is not None and cache is not None:
        timings[:] = bytes(cache.serialize())
    return plan


def _attach_timings(library: Library, config: Any, stored: bytes) -> Any:
    """The timing cache, which must outlive the build. It only saves time, so no trouble with it is fatal."""
    for content in dict.fromkeys((stored, b"")):
        with suppress(Exception):
            cache = config.create_timing_cache(content)
            if cache is not None and config.set_timing_cache(cache, False):
                return cache
        _log.warning(
            "TensorRT refuses its timing cache (%s), so it times every kernel.", library.take_errors()
        )
    return None


def _pin_fp32_layers(trt: Any, network: Any) -> None:
    """Keep FP32 layers in FP32. The FP16 flag alone lets 8.6 lower any layer, and distances overflow."""
    halves, restored = set(), set()
    for layer in map(network.get_layer, range(network.num_layers)):
        # An optional input that is left out is None.
        inputs = [tensor for tensor in map(layer.get_input, range(layer.num_inputs)) if tensor is not None]
        is_cast = layer.type == trt.LayerType.CAST or (
            layer.type == trt.LayerType.IDENTITY and layer.output_type_is_set(0)
        )
        # A constraint would keep a quantised layer out of INT8.
        if layer.type.name == "DEQUANTIZE":
            restored.add(layer.get_output(0).name)
        if layer.type.name in ("QUANTIZE", "DEQUANTIZE") or any(each.name in restored for each in inputs):
            continue
        # Before a build, a tensor may read as FP32 though it descends from FP16, so descent is followed here.
        in_half = not is_cast and any(tensor.name in halves for tensor in inputs)
        for index in range(layer.num_outputs):
            tensor = layer.get_output(index)
            if tensor.dtype == trt.DataType.HALF or (in_half and tensor.dtype == trt.DataType.FLOAT):
                halves.add(tensor.name)
            # A cast states its own type, and layers on integers or booleans refuse a float precision.
            elif tensor.dtype == trt.DataType.FLOAT and not is_cast:
                layer.precision = trt.DataType.FLOAT
                layer.set_output_type(index, trt.DataType.FLOAT)
