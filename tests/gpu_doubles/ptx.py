"""Runs a straight-line PTX kernel for all its threads at once, on the simulated GPU's memory."""

import re

import numpy as np

_ARITHMETIC = {
    "mov": lambda value: value,
    "cvt": lambda value: value,
    "add": np.add,
    "mad.lo": lambda one, other, third: one * other + third,
    "setp.ge": np.greater_equal,
}


def run_kernel(machine, text, grid, block, values):
    text = re.sub(r"//.*", "", text)
    parameters = dict(zip(re.findall(r"\.param \.\w+ (\w+)", text), values, strict=True))
    places = np.indices((*grid, *block)).reshape(6, -1)
    names = [f"%{kind}.{axis}" for kind in ("ctaid", "tid") for axis in "xyz"]
    registers = dict(zip(names, places, strict=True))
    registers |= {
        f"%ntid.{axis}": np.full(places.shape[1], side) for axis, side in zip("xyz", block, strict=True)
    }

    def read(operand):
        return sum(registers[part] if "%" in part else int(part) for part in operand.strip("[]").split("+"))

    def memory(operand):
        addresses = read(operand)
        return machine.view(int(addresses.min()), int(np.ptp(addresses)) + 1), addresses - addresses.min()

    for line in text[text.index("{") + 1 : text.index("}")].split(";"):
        code, *operands = line.replace(",", " ").split() or [".end"]
        if code.startswith("@") and operands == ["ret"]:
            going_on = ~registers[code[1:]]
            registers = {name: each[going_on] for name, each in registers.items()}
        elif code.startswith("ld.param"):
            registers[operands[0]] = np.full(len(registers["%tid.x"]), parameters[operands[1].strip("[]")])
        elif code == "ld.u8":
            bytes_, offsets = memory(operands[1])
            registers[operands[0]] = bytes_[offsets]
        elif code == "st.u8":
            bytes_, offsets = memory(operands[0])
            bytes_[offsets] = read(operands[1])
        elif not code.startswith(".") and code != "ret":
            operation = _ARITHMETIC[re.sub(r"\.[su]\d+", "", code)]
            registers[operands[0]] = operation(*map(read, operands[1:]))
