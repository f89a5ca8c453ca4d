import pytest

from normocc.runtime._system.conditions import machine_conditions

JETSON = {
    "proc/device-tree/model": "NVIDIA Jetson Orin Nano\0",
    "etc/nv_tegra_release": "# R36 (release), REVISION: 4.3, GCID: 1, BOARD: generic",
    "var/lib/nvpmodel/status": "pmode:0002",
    "sys/class/devfreq/17000000.gpu/cur_freq": "624750000\n",
    "sys/class/devfreq/15340000.vic/cur_freq": "729600000\n",
    "sys/class/thermal/thermal_zone0/temp": "47312\n",
    "sys/class/thermal/thermal_zone1/temp": "-256000\n",
    "sys/devices/system/cpu/cpu0/cpufreq/scaling_cur_freq": "1510400\n",
}


@pytest.fixture
def tool(tmp_path, monkeypatch):
    """Empties the search path, and gives a way to put a shell script on it."""
    monkeypatch.setenv("PATH", str(tmp_path))

    def tool(name, script):
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)

    return tool


def test_a_jetson_gives_its_board_clocks_heat_and_power_mode(tmp_path, tool):
    for name, content in JETSON.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    expected = {
        "board": "NVIDIA Jetson Orin Nano",
        "jetson_release": "R36 (release), REVISION: 4.3",
        "jetson_power_mode": "mode 2",
        "jetson_gpu_mhz": "625",
        "cpu_mhz": "1510",
        "temperature_c": "47",
    }
    assert expected.items() <= machine_conditions(tmp_path).items()
    tool("nvpmodel", '[ "$1" = -q ] && printf "NV Power Mode: MAXN_SUPER\\n2\\n"')
    assert machine_conditions(tmp_path)["jetson_power_mode"] == "MAXN_SUPER"


def test_what_a_machine_does_not_say_is_left_out(tmp_path, tool):
    tool("nvidia-smi", "echo no driver; exit 9")
    found = machine_conditions(tmp_path)
    assert not {"gpu", "board", "jetson_power_mode", "temperature_c"} & found.keys()
    assert {"cpu", "cpu_cores", "python", "normocc"} <= found.keys()
    tool("nvidia-smi", "echo A, 1; echo B, 2")
    assert machine_conditions(tmp_path)["gpu"] == "A, 1; B, 2"
