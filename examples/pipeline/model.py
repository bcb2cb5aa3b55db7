"""What both pipelines start from: flights in pandas, and a network that PyTorch has trained on them."""

import pandas as pd
import torch

FEATURES = ["dep_delay", "distance", "air_time", "hour"]

flights = pd.read_parquet("examples/trips.parquet")
airports = pd.read_csv("examples/airports.csv")

torch.manual_seed(1)
network = torch.nn.Sequential(torch.nn.BatchNorm1d(4), torch.nn.Linear(4, 32), torch.nn.ReLU(), torch.nn.Linear(32, 1))
optimizer = torch.optim.Adam(network.parameters(), lr=0.05)
x, y = (torch.tensor(flights[columns].to_numpy(), dtype=torch.float32) for columns in (FEATURES, ["arr_delay"]))
for _ in range(100):
    optimizer.zero_grad()
    torch.nn.functional.mse_loss(network(x), y).backward()
    optimizer.step()
network.eval()
