"""Checking a backend against the outputs that were stored at export."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from normocc.runtime._backends.base import Backend
from normocc.runtime._imaging.resize import resize
from normocc.runtime.card import MAP_SAMPLES, Reference
from normocc.runtime.errors import BackendError
from normocc.runtime.model_file import ModelFile


def sample_outputs(score: float, anomaly_map: NDArray[np.float32]) -> tuple[float, ...]:
    """The score, then a float32 [H,W] map at the centres of a 4x4 grid, row by row."""
    rows, columns = (
        (2 * np.arange(MAP_SAMPLES) + 1) * side // (2 * MAP_SAMPLES) for side in anomaly_map.shape
    )
    return (float(score), *anomaly_map[np.ix_(rows, columns)].ravel().tolist())


def relative_error(got: ArrayLike, expected: ArrayLike, level: float) -> float:
    """The worst difference between distances, as the share that it would make of a distance at `level`.

    Rounding noise adds to a distance's square. Squares are therefore compared, so that noise on a cold
    background counts for no more than the same noise would at the threshold.
    """
    got, expected = np.asarray(got, np.float64), np.asarray(expected, np.float64)
    with np.errstate(invalid="ignore"):
        return float(np.abs(got * np.abs(got) - expected * np.abs(expected)).max()) / (2 * level**2)


class WrongOutputsError(BackendError):
    pass


def check_references(backend: Backend, model: ModelFile) -> float:
    """Run every reference frame. Returns the worst relative error; raises if it is past the tolerance."""
    return max(check_batch(backend, model, [each]) for each in model.card.references)


def tolerance_of(backend: Backend, model: ModelFile) -> float:
    return max(model.card.tolerance, backend.tolerance)


def check_batch(
    backend: Backend, model: ModelFile, references: Sequence[Reference], with_map: bool = True
) -> float:
    """The same for these frames, in one run."""
    card, count = model.card, len(references)
    scores, maps = backend.run(
        np.stack([resize(each.frame, card.input_size) for each in references]), with_map
    )
    if scores.shape != (count,) or (with_map and np.shape(maps) != (count, *card.map_shape)):  # type: ignore[arg-type]
        raise BackendError(f"{model.name}: its outputs do not have the shapes in its card. Export it again.")
    errors = []
    for index, (score, reference) in enumerate(zip(scores, references, strict=True)):
        got = (score,) if maps is None else sample_outputs(score, maps[index])
        errors.append(
            relative_error(got, reference.outputs[: len(got)], max(reference.outputs[0], card.threshold))
        )
    error, tolerance = float(np.max(errors)), tolerance_of(backend, model)
    if not error <= tolerance:  # Written so that NaN fails.
        raise WrongOutputsError(
            f"{model.name}: on {backend.name}, the outputs differ from the references stored at export "
            f"by {error:.2%} (limit {tolerance:.2%}). Use another backend, or export again in FP32."
        )
    return error
