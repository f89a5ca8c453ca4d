"""Generated parts with planted defects: a machined flange on a conveyor belt.

Good parts differ in position, angle, lighting and grain, as they would on a line.
"""

from collections.abc import Callable
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray

from normocc.runtime._imaging.resize import Size
from normocc.runtime.files import PathLike, write_file

Plane = NDArray[np.floating]
# Radii, as shares of the frame's shorter side.
# Radii, as shares of the frame.
_RIM = 0.43
_BOLT_CIRCLE = 0.32
_BOLT = 0.036
_HUB = 0.205
_BORE = 0.115


class _Scene:
    """One frame's geometry, and what has been painted so far."""

    def __init__(self, size: Size, random: np.random.Generator) -> None:
        self.random, self.size, self.side = random, size, min(size)
        self.centre = np.array(size) / 2 + random.uniform(-0.02, 0.02, 2) * self.side
        self.turn = random.uniform(-0.2, 0.2)
        rows, columns = np.indices(size[::-1], np.float32)
        self.x = (columns - float(self.centre[0])) / self.side
        self.y = (rows - float(self.centre[1])) / self.side
        self.radius = np.hypot(self.x, self.y)
        self.belt = np.zeros((*size[::-1], 3), np.float32)
        self.metal = np.zeros_like(self.belt)
        self.cover = np.zeros_like(self.radius)

    def noise(self, grain: float) -> Plane:
        """Smooth noise of unit spread, with features about `grain` of the side across."""
        shape = [max(2, min(length, round(length / (grain * self.side)))) for length in self.size[::-1]]
        coarse = self.random.standard_normal(shape, np.float32)
        return np.asarray(cv2.resize(coarse, self.size, interpolation=cv2.INTER_CUBIC))

    def soft(self, depth: Plane) -> Plane:
        """A signed distance as coverage from 0 to 1, with an edge one pixel wide."""
        return np.clip(depth * self.side + 0.5, 0, 1)

    def spot(self) -> tuple[float, float]:
        """A place on the flange's face, between two bolt holes."""
        angle = self.turn + (self.random.integers(6) + self.random.uniform(0.35, 0.65)) * np.pi / 3
        radius = self.random.uniform(0.27, 0.36)
        return float(radius * np.cos(angle)), float(radius * np.sin(angle))

    def distance(self, x: float, y: float) -> Plane:
        return np.hypot(self.x - x, self.y - y)

    def stroke(self, points: NDArray[np.float64], width: float) -> Plane:
        """Coverage of a line through points [N,2]."""
        line = np.zeros(self.size[::-1], np.uint8)
        pixels = np.rint((points * self.side + self.centre) * 16).astype(np.int32)
        cv2.polylines(line, [pixels], False, (255,), max(1, round(width * self.side)), cv2.LINE_AA, shift=4)
        return line.astype(np.float32) / 255

    def paint(self, coverage: Plane, colour: tuple[float, float, float]) -> None:
        self.metal += coverage[..., None] * (np.array(colour, np.float32) - self.metal)


def _draw_flange(scene: _Scene) -> None:
    random, radius = scene.random, scene.radius
    angle = np.arctan2(scene.y, scene.x)
    weave = np.sin(scene.y * 260 + random.uniform(0, 7)) * np.sin(scene.x * 260 + random.uniform(0, 7))
    belt = 1 + 0.07 * weave + 0.05 * scene.noise(0.006) + 0.03 * scene.noise(0.2)
    scene.belt[:] = belt[..., None] * (40, 47, 50)

    # A turned face has fine rings, and reflects the lamp in two opposite fans.
    rings = np.interp(radius, np.linspace(0, 0.5, 170), random.standard_normal(170))
    fans = np.cos(2 * (angle - 0.8 - random.uniform(-0.1, 0.1)))
    shade = 158 + 26 * fans + 4 * rings + 2 * scene.noise(0.005) + 2 * scene.noise(0.15)
    shade += 14 * scene.soft(_HUB - radius)
    depth = np.minimum(_RIM - radius, radius - _BORE)
    for hole in scene.turn + np.arange(6) * np.pi / 3:
        place = float(_BOLT_CIRCLE * np.cos(hole)), float(_BOLT_CIRCLE * np.sin(hole))
        depth = np.minimum(depth, scene.distance(*place) - _BOLT)
    # Chamfers on every edge and the hub's step, lit from the top left.
    relief = np.clip(depth, 0, 0.012) + np.clip(_HUB - radius, 0, 0.012)
    down, across = np.gradient(relief * scene.side)
    shade += 48 * (down + across) - 22 * np.hypot(down, across)
    scene.metal[:] = shade[..., None] * (1.0, 1.01, 1.04)
    scene.cover = scene.soft(depth)


def _scratch(scene: _Scene) -> Plane:
    x, y = scene.spot()
    heading = np.arctan2(y, x) + scene.random.uniform(-0.8, 0.8)
    along = np.linspace(-1, 1, 12)[:, None] * scene.random.uniform(0.055, 0.08)
    direction = np.array([np.cos(heading), np.sin(heading)])
    bend = scene.random.uniform(-3, 3) * along**2 * direction[::-1] * [1, -1]
    points = along * direction + bend + [x, y]
    groove, burr = scene.stroke(points, 0.006), scene.stroke(points + 0.005, 0.004)
    scene.paint(0.9 * burr, (245, 245, 250))
    scene.paint(0.8 * groove, (62, 62, 68))
    return np.maximum(groove, burr) * scene.cover


def _rust(scene: _Scene) -> Plane:
    reach = scene.random.uniform(0.028, 0.048)
    blot = np.clip(
        4 * (1 - scene.distance(*scene.spot()) / reach + 0.18 * scene.noise(0.018).clip(-2, 2)), 0, 1
    )
    scene.paint(blot * np.clip(0.75 + 0.15 * scene.noise(0.006), 0, 1), (128, 72, 34))
    return blot * scene.cover


def _dent(scene: _Scene) -> Plane:
    (x, y), reach = scene.spot(), scene.random.uniform(0.018, 0.028)
    pit = scene.soft(reach * (1 + 0.1 * scene.noise(0.02)) - scene.distance(x, y))
    wall = (scene.x - x + scene.y - y) / reach
    scene.metal += (pit * (60 * wall - 42 + 8 * scene.noise(0.005)))[..., None]
    return pit * scene.cover


def _chip(scene: _Scene) -> Plane:
    x, y = scene.spot()
    outward = _RIM / float(np.hypot(x, y))
    reach = scene.random.uniform(0.035, 0.055)
    depth = reach * (1 + 0.14 * scene.noise(0.02).clip(-2, 2)) - scene.distance(x * outward, y * outward)
    broken = scene.soft(depth + 0.01) * scene.cover
    scene.paint(broken * np.clip(0.7 + 0.3 * scene.noise(0.005), 0, 1), (95, 95, 100))
    scene.cover = scene.cover * (1 - scene.soft(depth))
    return broken


_PLANTERS: dict[str, Callable[[_Scene], Plane]] = {
    "scratch": _scratch,
    "rust": _rust,
    "dent": _dent,
    "chip": _chip,
}
DEFECTS = tuple(_PLANTERS)


def draw_part(
    random: np.random.Generator, size: Size = (448, 448), defect: str | None = None
) -> tuple[NDArray[np.uint8], NDArray[np.bool_]]:
    """One frame, uint8 [H,W,3] RGB, and its defect's mask, bool [H,W]. `defect` is one of `DEFECTS`."""
    scene = _Scene(size, random)
    _draw_flange(scene)
    # Drawn before the defect, so that one seed gives the same part with and without it.
    exposure = random.uniform(0.95, 1.05) * (1 - 0.25 * scene.radius.clip(0, 1) ** 2)
    sensor_noise = 1.5 * random.standard_normal(scene.metal.shape, np.float32)
    damage = _PLANTERS[defect](scene) if defect else np.zeros_like(scene.cover)
    offset = round(0.012 * scene.side)
    shadow = np.roll(cv2.GaussianBlur(scene.cover, (0, 0), 0.012 * scene.side), (offset, offset), (0, 1))
    cover = scene.cover[..., None]
    frame = cover * scene.metal + (1 - cover) * scene.belt * (1 - 0.65 * shadow[..., None])
    return np.clip(frame * exposure[..., None] + sensor_noise, 0, 255).astype(np.uint8), damage > 0.3


def write_set(
    folder: PathLike,
    train: int = 60,
    good: int = 20,
    defective: int = 20,
    size: Size | int = (448, 448),
    seed: int = 0,
) -> Path:
    """Write a set as MVTec AD lays one out, and return its folder. The same arguments give the same files.

    `train/good` and `test/good` get `train` and `good` images. `defective` images are dealt among
    `test/<defect>`, with masks at `ground_truth/<defect>/<stem>_mask.png`.
    `size` is (width, height) or a side.
    """
    folder = Path(folder)
    size = (size, size) if isinstance(size, int) else size
    for group, (split, count) in enumerate([("train", train), ("test", good), ("test", defective)]):
        for index in range(count):
            defect = DEFECTS[index % len(DEFECTS)] if group == 2 else None
            frame, mask = draw_part(np.random.default_rng([seed, group, index]), size, defect)
            _write_png(folder / split / (defect or "good") / f"{index:03}.png", frame[:, :, ::-1])
            if defect:
                _write_png(folder / "ground_truth" / defect / f"{index:03}_mask.png", mask * np.uint8(255))
    return folder


def _write_png(path: Path, pixels: NDArray[np.uint8]) -> None:
    write_file(path, cv2.imencode(".png", pixels)[1].tobytes())
