"""What the commands and the station give to other programs: JSON fields, routes and registers.

`surface.py` lists them for a release, and `test_released.py` takes them again.
"""

import json
import os
import re
from importlib.util import find_spec
from pathlib import Path

from tests.runtime.line.rig import Line, Wire, free_port, until
from tests.runtime.samples import noise, part, python, save
from tests.tiny_graph import write_tiny_graph

_OF_THIS_MACHINE = ("conditions", "libraries", "machine", "faults")
"""Objects whose keys depend on the machine or the moment."""


def fields(value, path=""):
    """Each field's path, with the JSON type of its value. A null says nothing of the type."""
    if isinstance(value, dict) and not path.endswith(_OF_THIS_MACHINE):
        return {each for key, inner in value.items() for each in fields(inner, f"{path}.{key}")}
    if isinstance(value, list):
        return {path + "[]", *(each for inner in value for each in fields(inner, path + "[]"))}
    kinds = {bool: "boolean", int: "number", float: "number", str: "string", dict: "object"}
    return {path} if value is None else {path, f"{path}: {kinds[type(value)]}"}


def of_commands(folder):
    graph = write_tiny_graph(folder / "tiny.onnx")
    save(folder / "set/test/good/a.png", part())
    save(folder / "set/test/blot/b.png", part(defect=True))
    save(folder / "set/ground_truth/blot/b_mask.png", part(defect=True)[:, :, 0] == 255)
    (folder / "broken.png").write_bytes(b"no picture")
    on_cpu = ["--backend", "cpu"]
    calls = {
        "normocc-infer": ("runtime.archive", [folder / "set/test", folder / "broken.png", *on_cpu]),
        "normocc-eval": ("benchmarks.quality", [folder / "set", *on_cpu]),
        "normocc-bench": ("benchmarks.speed", ["--seconds", "0.05", "--batch", "1", *on_cpu]),
        "normocc-check": ("runtime._check", ["--seconds", "0.05", *on_cpu]),
    }
    found = {}
    for name, (package, words) in calls.items():
        text = python(f"from normocc.{package}.command import main; main()", graph, *words, "--json").stdout
        found[name] = fields(list(map(json.loads, text.splitlines() if name == "normocc-infer" else [text])))
    return found


def routes():
    """Those in the station's source, by method."""
    source = Path(find_spec("normocc.runtime._line.web.routes").origin).read_text()
    tables = re.findall(r"(?s)(get|post)s = \{(.*?)\n        \}", source)
    return sorted(
        f"{method.upper()} {path}" for method, table in tables for path in re.findall(r'"(/.*?)":', table)
    )


def of_station(folder, asked):
    """Its JSON fields, its metrics, which of the routes `asked` answer, and its registers after each part."""
    (incoming := folder / "incoming").mkdir()
    port, graph = free_port(), write_tiny_graph(folder / "tiny.onnx")
    station = Line(folder, graph, "--source", incoming, "--modbus", port, "--deadline-ms", 20_000).start()
    plc = Wire(port)
    try:
        until(lambda: plc.read().ready)
        registers = {}
        for number, name in enumerate(["good", "bad", "no model"], 1):
            if name == "no model":
                plc.write(2, 9)
                until(lambda: (each := plc.read()).ready and not each.recipe)
            frame = noise() if name == "no model" else part(defect=name == "bad")
            os.replace(save(folder / f"{number}.png", frame), incoming / f"{number}.png")
            answer = until(lambda number=number: (each := plc.read()).valid and each.part == number and each)
            values = vars(answer) | {"heartbeat": 0}
            registers[name] = [f"{each:.3f}" if isinstance(each, float) else each for each in values.values()]
            plc.write(1, 1)
            assert not plc.read().valid
            plc.write(1, 0)
        station.switch(1)
        until(lambda: station.ask("/api/rejects/2/mark", {"mark": "defect"})[0] == 200)
        found = {
            path: fields(station.ask(path)[1])
            for path in ("/health", "/api/status", "/api/results", "/api/rejects")
        }
        found["/metrics"] = set(re.findall(r"(?m)^(normocc_\S+) ", station.ask("/metrics")[1].decode()))
        found["/api/results.csv"] = {station.ask("/api/results.csv")[1].decode("utf-8-sig").splitlines()[0]}

        def answers(route):
            method, path = route.replace("{id}", "2").replace("{kind}", "heat").split()
            return station.ask(path, {} if method == "POST" else None)[0] not in (404, 405)

        return found, sorted(filter(answers, asked)), registers
    finally:
        plc.socket.close()
        station.kill()
