"""The predicted delay at each high airport, with pandas and PyTorch. Run from the repository's root."""

import torch
from model import FEATURES, airports, flights, network

high = flights.merge(airports[airports.alt > 1000], left_on="dest", right_on="faa")
with torch.no_grad():
    high["delay"] = network(torch.tensor(high[FEATURES].to_numpy(), dtype=torch.float32))[:, 0].double().numpy()
delays = high.groupby("dest", as_index=False)["delay"].mean().sort_values("dest")

print(delays.round(1).to_string(index=False))
