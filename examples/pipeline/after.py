"""The same with Tenrel. The frames are not copied, and the join, the network and the mean become one loop."""

import tenrel
from model import FEATURES, airports, flights, network
from tenrel import col

db = tenrel.connect()
db.register("flights", flights)
db.register("airports", airports)
db.create_model("network", network, features=FEATURES)

high = db.table("flights").join(db.table("airports").filter(col("alt") > 1000), left_on="dest", right_on="faa")
delays = high.predict("network", name="delay").group_by("dest").agg(col("delay").mean()).sort("dest").to_pandas()

print(delays.round(1).to_string(index=False))
