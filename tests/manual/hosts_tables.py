"""The tables of the C library, NVIDIA's builder, Triton and Ray."""

from math import ceil

from normocc.benchmarks.report.text import figure
from tests.manual.results import commands, entry, machine, table

_LOAD = 0.7


def c_library():
    runs = [entry("hosts", name) for name in ("resize", "parity", "memory")]
    tables = (table(*each["figures"]) for each in runs)
    return "\n\n".join([f"{commands(*runs)}\nThey ran on {machine(runs[0]['conditions'])}.", *tables])


def builder():
    run = entry("hosts", "builder")
    version = run["versions"]["tensorrt-rtx-cu12-libs"]
    return f"{commands(run)}\nTensorRT-RTX {version} built these.\n\n{table(*run['figures'])}"


def _engine(name):
    return entry("hosts", "--engine", name)["figures"][name]


def engines():
    triton, ray = _engine("triton"), _engine("ray")

    def row(label, milliseconds, alone):
        return label, figure(milliseconds), figure(1000 / milliseconds), f"{milliseconds / alone:.2f}"

    frames = table(
        [f"Live frames from memory, `{triton['backend']}` backend", "ms a frame", "Frames/s", "Ratio"],
        row("`Detector` in the caller's process", triton["in_process_ms"], triton["in_process_ms"]),
        row("[Triton](triton.md) over HTTP, one client", triton["triton_ms"], triton["in_process_ms"]),
        row("Triton, four clients at once", triton["triton_4_clients_ms"], triton["in_process_ms"]),
    )
    cases = {"one_process": "`normocc-infer`", "ray": "`normocc-infer` on a local [Ray](ray.md) cluster"}
    files = table(
        [f"Files, `{ray['backend']}` backend", "ms a file", "Files/s", "Ratio", "Start-up, s"],
        *(
            [*row(label, ray[f"{key}_ms"], ray["one_process_ms"]), f"{ray[f'{key}_start_s']:.0f}"]
            for key, label in cases.items()
        ),
    )
    runs = [entry("hosts", "--engine", name) for name in ("triton", "ray")]
    return f"{commands(*runs)}\nThey ran on {machine(runs[0]['conditions'])}.\n\n{frames}\n\n{files}"


def cameras():
    seconds = _engine("triton")["triton_ms"] / 1000
    return table(
        ["Frames/s a camera", "Workers", "Raw 900x900 RGB traffic"],
        *(
            [rate, ceil(100 * rate * seconds / _LOAD), f"{100 * rate * 900 * 900 * 24 / 1e9:.1f} Gbit/s"]
            for rate in (1, 5)
        ),
    )


def archive():
    seconds = _engine("ray")["ray_ms"] / 1000
    return table(
        ["Workers", "Hours", "Reading 0.5 MB files"],
        *(
            [count, f"{1e8 * seconds / count / 3600:.0f}", f"{0.5 * count / seconds:.0f} MB/s"]
            for count in (16, 64, 256)
        ),
    )
