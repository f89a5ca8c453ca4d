"""A graph with the real interface and card, made in milliseconds without torch.

Its map is each pixel's colour distance from mid grey, weighted so that channel order matters and
smoothed over 3x3. Mid grey scores 0; a white or black blot scores above the threshold.
"""

import dataclasses

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from normocc.runtime import Detector
from normocc.runtime._backends.ort import import_onnxruntime
from normocc.runtime._backends.reference import sample_outputs
from normocc.runtime._imaging.resize import resize
from normocc.runtime.card import ModelCard, Reference


def write_tiny_graph(path, size=(48, 32), **card_fields):
    width, height = size
    constants = {"grey": np.float32(128), "weights": np.float32([3, 2, 1]).reshape(1, 3, 1, 1) / 768}
    nodes = [
        helper.make_node("Cast", ["image"], ["float"], to=TensorProto.FLOAT),
        helper.make_node("Transpose", ["float"], ["planes"], perm=[0, 3, 1, 2]),
        helper.make_node("Sub", ["planes", "grey"], ["centred"]),
        helper.make_node("Abs", ["centred"], ["far"]),
        helper.make_node("Conv", ["far", "weights"], ["distance"], "encoder/Conv"),
        helper.make_node("AveragePool", ["distance"], ["anomaly_map"], kernel_shape=[3, 3], pads=[1] * 4),
        helper.make_node("ReduceMax", ["anomaly_map"], ["score"], axes=[2, 3], keepdims=0),
    ]
    outputs = [
        helper.make_tensor_value_info("score", TensorProto.FLOAT, ["N", 1]),
        helper.make_tensor_value_info("anomaly_map", TensorProto.FLOAT, ["N", 1, height, width]),
    ]
    if card_fields.get("kinds"):  # Two: a white blot is the first, and a black one the second.
        constants |= {
            "signs": np.float32([[1] * 3, [-1] * 3]).reshape(2, 3, 1, 1),
            "least": np.float32([-100] * 2),
        }
        cell = [height // 16, width // 16]
        nodes += [
            helper.make_node("Conv", ["centred", "signs", "least"], ["signed"]),
            helper.make_node("MaxPool", ["signed"], ["kind_map"], kernel_shape=cell, strides=cell),
        ]
        outputs.append(helper.make_tensor_value_info("kind_map", TensorProto.FLOAT, ["N", 2, 16, 16]))
    graph = helper.make_graph(
        nodes,
        "tiny",
        [helper.make_tensor_value_info("image", TensorProto.UINT8, ["N", height, width, 3])],
        outputs,
        [numpy_helper.from_array(np.asarray(value), name) for name, value in constants.items()],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    onnxruntime = import_onnxruntime("cpu")
    session = onnxruntime.InferenceSession(model.SerializeToString(), providers=["CPUExecutionProvider"])
    references = []
    for frame in (
        np.zeros((1, 1, 3), np.uint8),
        np.random.default_rng(0).integers(0, 256, (9, 7, 3), np.uint8),
    ):
        score, anomaly_map = session.run(["score", "anomaly_map"], {"image": resize(frame, size)[None]})
        expected = sample_outputs(score[0, 0], anomaly_map[0, 0])
        references.append(Reference(frame.shape[1::-1], frame.tobytes(), expected))
    card = dataclasses.replace(
        ModelCard(size, (width * 2, height * 2), 0.5, tuple(references)), **card_fields
    )
    helper.set_model_props(model, card.to_metadata())
    onnx.save(model, path)
    return path


def with_three_blots():
    """For a tiny graph with kinds. Worst first: black, white, and one that is neither."""
    frame = np.full((128, 192, 3), 128, np.uint8)
    frame[80:110, 20:60], frame[10:40, 130:170], frame[70:100, 100:130] = 0, 240, (240, 20, 128)
    return frame


def edit_card(path, **values):
    """Rewrite a graph's card in place: `edit_card(path, format_version="2")`. None removes a key."""
    model = onnx.load(path)
    metadata = {entry.key: entry.value for entry in model.metadata_props}
    metadata.update({f"normocc.{key}": value for key, value in values.items()})
    helper.set_model_props(model, {key: value for key, value in metadata.items() if value is not None})
    onnx.save(model, path)
    return path


def in_colour(graph):
    """Put the reference of coloured noise first, where an export has a training frame."""
    card = Detector(graph, "cpu").card
    return write_tiny_graph(graph, references=card.references[::-1])
