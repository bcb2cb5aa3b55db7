"""Steps of Adagrad on a two-layer transformer, from the same weights and batches as PyTorch."""

import copy
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import polars as pl
import torch
from safetensors.torch import save_file

from bench import machine, page
from bench.contenders import pytorch, tenrel
from bench.flights import data_folder
from bench.measure import Rows, measure
from bench.settings import Settings
from bench.sql import quoted

WORDS, HEADS, CLASSES = 2000, 4, 10
BATCH, RATE = 32, 0.001
TOLERANCE = 1e-3


@dataclass(frozen=True)
class Size:
    tokens: int
    width: int
    steps: int


SIZES = [Size(16, 64, 200), Size(32, 128, 50), Size(64, 256, 20)]


def function(network: pytorch.Transformer, size: Size, file: Path) -> str:
    """The same network in the tensor language."""
    weights = {key.replace(".", "_"): value for key, value in network.state_dict().items()}
    save_file(weights, file)
    lines = [
        f"param {key}: FLOAT{list(value.shape)} = load({quoted(file)}, '{key}');" for key, value in weights.items()
    ]
    lines.append("let x = words_weight[ids] + places_weight;")
    for p in ("layers_0", "layers_1"):
        lines += [
            f"let qkv = x @ {p}_self_attn_in_proj_weight.T + {p}_self_attn_in_proj_bias;",
            f"let qkv = reshape(qkv, ({size.tokens}, 3, {HEADS}, -1));",
            f"let weights = softmax(einsum('ihd,jhd->hij', qkv[:, 0], qkv[:, 1]) / sqrt({size.width // HEADS}));",
            "let heard = reshape(einsum('hij,jhd->ihd', weights, qkv[:, 2]), x.shape);",
            f"x = x + (heard @ {p}_self_attn_out_proj_weight.T + {p}_self_attn_out_proj_bias);",
            f"x = layer_norm(x, {p}_norm1_weight, {p}_norm1_bias);",
            f"let hidden = relu(x @ {p}_linear1_weight.T + {p}_linear1_bias);",
            f"x = x + (hidden @ {p}_linear2_weight.T + {p}_linear2_bias);",
            f"x = layer_norm(x, {p}_norm2_weight, {p}_norm2_bias);",
        ]
    body = "\n".join([*lines, "mean(x, axis=0) @ head_weight.T + head_bias"])
    return f"CREATE FUNCTION net(ids BIGINT[{size.tokens}]) RETURNS FLOAT[{CLASSES}] LANGUAGE tensor AS $$ {body} $$"


def compete(size: Size, threads: int) -> list[str]:
    torch.manual_seed(1)
    torch.set_num_threads(threads)
    network = pytorch.Transformer(WORDS, size.tokens, size.width, HEADS, CLASSES)
    ids = torch.randint(WORDS, (size.steps * BATCH, size.tokens))
    labels, file = ids[:, 0] % CLASSES, data_folder() / "sequences.parquet"
    pl.DataFrame({"ids": ids.tolist(), "label": labels.tolist()}).write_parquet(file)
    statements = (
        "CREATE OR REPLACE MODEL m OPTIONS (function = 'net', loss = 'cross_entropy', optimizer = 'adagrad', "
        f"learning_rate = {RATE}, batch_size = {BATCH}, epochs = 1, shuffle = false) AS SELECT * FROM sequences; "
        "SELECT loss FROM training_history(m)"
    )
    with tenrel.shell(threads, {"sequences": file}, {}) as shell:
        shell.sql(function(network, size, data_folder() / "transformer.safetensors"))
        ours = measure("Tenrel", partial(shell.sql, statements), TOLERANCE)

    def job() -> Rows:
        return [[pytorch.adagrad_epoch(copy.deepcopy(network), ids, labels, BATCH, RATE)]]

    theirs = measure("PyTorch", job, TOLERANCE, ours.answer)
    return [
        f"{size.tokens} tokens of width {size.width}",
        str(size.steps),
        *(page.duration(timing.median / size.steps) for timing in (ours, theirs)),
        f"{page.figure(theirs.median / ours.median)}x",
        page.duration(max(0, ours.first - ours.median)),
    ]


def run(settings: Settings) -> str:
    header = ["Sequences", "Steps", "Tenrel, a step", "PyTorch, a step", "Relative time", "Tenrel's first run adds"]
    table = page.table(header, [compete(size, settings.threads) for size in SIZES])
    return f"{table}\n\n{machine.conditions(settings.threads, [pytorch.VERSION])}"
