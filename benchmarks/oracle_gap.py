"""How near the greedy oracle comes to the optimum on the `full` suite.

Usage: python benchmarks/oracle_gap.py
"""

import evaluation
from bfc_gym import SUITES

if __name__ == "__main__":
    episodes = evaluation.evaluate("optimum", SUITES["full"], seeds=0, jobs=1).set_index("scenario")
    gaps = 100 * (episodes["oracle_time_s"] / episodes["charge_time_s"] - 1)
    print(gaps.rename("The oracle is slower by (%)").round(3).to_string(header=True))
