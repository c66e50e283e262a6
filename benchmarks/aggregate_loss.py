"""A compound distribution beside gemact's: python benchmarks/aggregate_loss.py"""

import sys

import numpy as np
from measure import hardware, median_times, print_table
from scipy import stats

from credcore.risk import compound

try:
    from gemact import Frequency
    from gemact.calculators import LossModelCalculator
except ImportError:
    sys.exit("This benchmark needs the Python package gemact.")

SIZE, CLAIMS = 32_768, 100
severity = np.diff(stats.lognorm(1, scale=40).cdf(np.arange(SIZE + 1) - 0.5))
severity /= severity.sum()
count, their_count = stats.poisson(CLAIMS), Frequency(dist="poisson", par={"mu": CLAIMS})
given = {
    "severity": {"fj": severity},
    "frequency": their_count,
    "n_aggr_dist_nodes": SIZE,
    "discr_step": 1,
}
rivals = {
    "fft": {
        "gemact": lambda: LossModelCalculator.fast_fourier_transform(
            **given, tilt=True, tilt_value=0
        ),
        "credcore": lambda: compound(count, severity, size=SIZE),
    },
    "panjer": {
        "gemact": lambda: LossModelCalculator.panjer_recursion(**given),
        "credcore": lambda: compound(count, severity, size=SIZE, method="panjer"),
    },
}
rows = []
for method, both in rivals.items():
    gap = np.abs(both["gemact"]()["cdf"] - both["credcore"]().cumsum()).max()
    if not gap < 1e-6:
        sys.exit(f"{method}: the distribution functions differ by {gap:.1e}.")
    theirs, ours = median_times(both, repeats=51 if method == "fft" else 3).values()
    rows.append([method, f"{theirs * 1e3:,.1f}", f"{ours * 1e3:,.1f}", f"{theirs / ours:.1f} ×"])
print(f"{SIZE:,} points, {CLAIMS} expected claims, on {hardware()}\n")
print_table(["method", "gemact, ms", "credcore, ms", "speed"], rows)
