"""A BERT sentence encoder on onnxruntime's fused operators, made from a model's safetensors file."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime  # type: ignore[import-not-found]
from onnx import TensorProto, helper, numpy_helper  # type: ignore[import-not-found]
from safetensors.numpy import load_file  # type: ignore[import-not-found]
from tokenizers import Tokenizer  # type: ignore[import-not-found]

FUSED = "com.microsoft"


class Encoder:
    def __init__(self, folder: Path) -> None:
        self.tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
        self.tokenizer.no_padding()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(_model(folder), options)

    def embed(self, texts: list[str]) -> Any:
        """One by one, so that no time goes to padding."""
        tokens = [np.array([self.tokenizer.encode(text).ids], dtype=np.int32) for text in texts]
        outputs = [self.session.run(None, {"tokens": own, "types": np.zeros_like(own)}) for own in tokens]
        means = np.array([states[0].mean(axis=0) for (states,) in outputs])
        return means / np.linalg.norm(means, axis=1, keepdims=True)


def _model(folder: Path) -> Any:
    config, weights = json.loads((folder / "config.json").read_text()), load_file(folder / "model.safetensors")
    epsilon = config["layer_norm_eps"]
    nodes: list[Any] = []
    constants: list[Any] = []

    def add(operator: str, *inputs: Any, **attributes: Any) -> str:
        """An input is an earlier node's name, or an array."""
        names = []
        for value in inputs:
            if not isinstance(value, str):
                constants.append(numpy_helper.from_array(np.ascontiguousarray(value), f"constant{len(constants)}"))
            names.append(value if isinstance(value, str) else constants[-1].name)
        output, domain = f"node{len(nodes)}", "" if operator == "MatMul" else FUSED
        # It has a second output, which is not needed here.
        outputs = [output, "lengths"] if operator == "EmbedLayerNormalization" else [output]
        nodes.append(helper.make_node(operator, names, outputs, domain=domain, **attributes))
        return output

    def pair(name: str) -> tuple[Any, Any]:
        return weights[f"{name}.weight"].T, weights[f"{name}.bias"]

    def project_and_add(change: str, states: str, name: str) -> str:
        weight, bias = pair(f"{name}.dense")
        inputs = [add("MatMul", change, weight), states, *pair(f"{name}.LayerNorm"), bias]
        return add("SkipLayerNormalization", *inputs, epsilon=epsilon)

    tables = [weights[f"embeddings.{kind}_embeddings.weight"] for kind in ["word", "position", "token_type"]]
    states = add("EmbedLayerNormalization", "tokens", "types", *tables, *pair("embeddings.LayerNorm"), epsilon=epsilon)
    for layer in (f"encoder.layer.{index}" for index in range(config["num_hidden_layers"])):
        parts = zip(*(pair(f"{layer}.attention.self.{part}") for part in ["query", "key", "value"]), strict=True)
        attended = add("Attention", states, *map(np.hstack, parts), num_heads=config["num_attention_heads"])
        states = project_and_add(attended, states, f"{layer}.attention.output")
        weight, bias = pair(f"{layer}.intermediate.dense")
        states = project_and_add(add("BiasGelu", add("MatMul", states, weight), bias), states, f"{layer}.output")

    inputs = [helper.make_tensor_value_info(name, TensorProto.INT32, [1, "length"]) for name in ["tokens", "types"]]
    output = helper.make_tensor_value_info(states, TensorProto.FLOAT, None)
    graph = helper.make_graph(nodes, "bert", inputs, [output], constants)
    versions = [helper.make_opsetid("", 17), helper.make_opsetid(FUSED, 1)]
    return helper.make_model(graph, opset_imports=versions, ir_version=9).SerializeToString()
