"""Training in PyTorch."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

VERSION = f"PyTorch {torch.__version__.partition('+')[0]}"
BATCH = 256


def perceptron(rows: NDArray[np.float32]) -> Callable[[NDArray[np.float32]], float]:
    """Trains for one epoch on rows whose last column is the label. Returns what finds the RMSE on other rows."""
    torch.manual_seed(1)
    matrix = torch.from_numpy(rows)
    mean, spread = matrix[:, :-1].mean(0), matrix[:, :-1].std(0)
    shuffled = matrix[torch.randperm(len(matrix))]
    network = nn.Sequential(nn.Linear(len(mean), 64), nn.ReLU(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 1))
    optimizer = torch.optim.Adam(network.parameters(), lr=1e-3, fused=True)
    for x, y in zip(((shuffled[:, :-1] - mean) / spread).split(BATCH), shuffled[:, -1:].split(BATCH), strict=True):
        optimizer.zero_grad()
        nn.functional.mse_loss(network(x), y).backward()
        optimizer.step()

    def rmse(held_out: NDArray[np.float32]) -> float:
        test = torch.from_numpy(held_out)
        return float(nn.functional.mse_loss(network((test[:, :-1] - mean) / spread), test[:, -1:]).sqrt().item())

    return rmse


class Transformer(nn.Module):  # type: ignore[misc]
    """A classifier of sequences, from the mean of their tokens after two encoder layers."""

    def __init__(self, words: int, tokens: int, width: int, heads: int, classes: int) -> None:
        super().__init__()
        self.words, self.places = nn.Embedding(words, width), nn.Embedding(tokens, width)
        layers = (nn.TransformerEncoderLayer(width, heads, 4 * width, dropout=0.0, batch_first=True) for _ in range(2))
        self.layers, self.head = nn.Sequential(*layers), nn.Linear(width, classes)

    def forward(self, ids: Tensor) -> Tensor:
        return self.head(self.layers(self.words(ids) + self.places.weight).mean(1))


def adagrad_epoch(network: nn.Module, ids: Tensor, labels: Tensor, batch: int, rate: float) -> float:
    """The mean loss of the batches, which are taken in order."""
    optimizer, losses = torch.optim.Adagrad(network.parameters(), lr=rate, fused=True), []
    for x, y in zip(ids.split(batch), labels.split(batch), strict=True):
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(network(x), y)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return float(np.mean(losses))
