"""Bühlmann–Straub from CSV to CSV with actuarcredibility. Prints the seconds of fit and predict."""

import sys
import time

import pandas as pd
from actuarcredibility import BuhlmannStraubModel

rows = pd.read_csv(sys.argv[1])
rows["ratio"] = rows.iloc[:, 3] / rows["exposure"]
began = time.perf_counter()
model = BuhlmannStraubModel().fit(rows, "contract", "ratio", "exposure")
rates = model.credibility_premium()
print(time.perf_counter() - began)
rates.rename("rate").to_csv(sys.argv[2])
