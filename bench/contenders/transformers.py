"""The networks of the transformers library, run by PyTorch or by ONNX Runtime on batches of texts of like length."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TypeAlias

import numpy as np
import onnxruntime
import torch
import transformers
from numpy.typing import NDArray

from bench.contenders import pytorch as training
from bench.flights import data_folder
from bench.measure import progress
from bench.reviews import TextModel

Floats: TypeAlias = NDArray[np.float32]
# From padded token ids and their mask to logits, or to the last state of each token.
Network: TypeAlias = Callable[[Mapping[str, NDArray[np.int64]]], Floats]
Scorer: TypeAlias = Callable[[list[str]], Floats]

VERSIONS = [training.VERSION, f"transformers {transformers.__version__}"]
# Enough to keep the products efficient. Larger batches hold more padding.
BATCH_TOKENS = 512
INPUTS = ["input_ids", "attention_mask"]


class Module(torch.nn.Module):  # type: ignore[misc]
    """The library's model, with a signature that can be exported."""

    def __init__(self, model: TextModel) -> None:
        super().__init__()
        transformers.logging.disable_progress_bar()
        kind = transformers.AutoModelForSequenceClassification if model.classifies else transformers.AutoModel
        self.inner = kind.from_pretrained(model.folder())
        self.eval()

    def forward(self, input_ids: torch.Tensor, attention_mask: torch.Tensor) -> torch.Tensor:
        return self.inner(input_ids=input_ids, attention_mask=attention_mask)[0]


def pytorch(model: TextModel, threads: int) -> Network:
    torch.set_num_threads(threads)
    module = Module(model)

    def network(tokens: Mapping[str, NDArray[np.int64]]) -> Floats:
        with torch.inference_mode():
            return module(*(torch.from_numpy(tokens[name]) for name in INPUTS)).numpy()

    return network


def exported(model: TextModel) -> Path:
    """An ONNX file of the network, made once."""
    path = data_folder() / f"{model.folder().name}-torch-{torch.__version__}.onnx"
    if not path.exists():
        progress(f"Exporting {model.name} to ONNX")
        # The example has padding, so that the exported graph keeps the mask.
        example = (torch.ones(2, 8).long(), torch.ones(2, 8).tril(6).long())
        axes = {name: {0: "texts", 1: "tokens"} for name in INPUTS}
        unfinished = path.with_suffix(".unfinished")
        with warnings.catch_warnings(action="ignore"):
            options = {"input_names": INPUTS, "dynamic_axes": axes, "opset_version": 20, "dynamo": False}
            torch.onnx.export(Module(model), example, unfinished, **options)
        unfinished.rename(path)
    return path


def onnx_runtime(model: TextModel, threads: int) -> Network:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    session = onnxruntime.InferenceSession(exported(model), options)
    output = session.get_outputs()[0].name
    return lambda tokens: session.run([output], dict(tokens))[0]


def batches(texts: list[list[int]]) -> Iterator[list[list[int]]]:
    """The longest text must be first."""
    while texts:
        count = max(1, BATCH_TOKENS // len(texts[0]))
        yield texts[:count]
        texts = texts[count:]


def scorer(model: TextModel, network: Network) -> Scorer:
    """Gives each text its probabilities, or its mean state at unit length."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(model.folder())

    def score_batch(texts: list[list[int]]) -> Floats:
        padded = tokenizer.pad({"input_ids": texts}, return_tensors="np")
        output = network({name: padded[name] for name in INPUTS})
        if model.classifies:
            odds = np.exp(output - output.max(axis=1, keepdims=True))
            return odds / odds.sum(axis=1, keepdims=True)
        total = np.einsum("btw,bt->bw", output, padded["attention_mask"].astype(np.float32))
        return total / np.linalg.norm(total, axis=1, keepdims=True)

    def score(texts: list[str]) -> Floats:
        ids = tokenizer(texts, truncation=True, max_length=model.most_tokens)["input_ids"]
        order = np.argsort([-len(text) for text in ids])
        return np.concatenate([score_batch(batch) for batch in batches([ids[row] for row in order])])[np.argsort(order)]

    return score
