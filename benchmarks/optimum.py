"""Cold fits against every known optimum of the reference data.

python benchmarks/optimum.py --data FOLDER
"""

import csv
import sys

from common import parser, print_table

from srtsearch.config.loading import load_config
from srtsearch.loading.band import load_band
from srtsearch.model.cost import Cost
from srtsearch.model.problem import Problem
from srtsearch.solvers import newton

SETS = {
    "crab-sim": ("crab-sim/crab-sim.yaml", "crab-sim/optimum.csv"),
    "chandra-sgra": ("chandra-sgra/sgra.yaml", "chandra-sgra/optimum.csv"),
    "ixpe-cenx3": ("ixpe-cenx3/cenx3-binned.yaml", "ixpe-cenx3/binned/optimum.csv"),
}

if __name__ == "__main__":
    options = parser(__doc__, SETS)
    if not (arguments := options.parse_args()).data:
        options.error("--data is required")
    table, failed = [], False
    for name in arguments.only:
        config, known = (arguments.data / each for each in SETS[name])
        gaps, passes = [], []
        for row in csv.DictReader(known.read_text().splitlines()):
            problem = Problem(load_band(load_config(config), row["band"]).observation)
            solution = newton.solve(Cost(problem, float(row["mu"]), float(row["gamma"])))
            gaps.append(abs(solution.cost - float(row["cost"])))
            passes.append(solution.passes)
            failed |= gaps[-1] > newton.TOLERANCE or not solution.converged
        table.append([name, len(gaps), f"{max(gaps):.4f}", f"{min(passes)} to {max(passes)}"])
    print_table(["Data", "Rows", "Largest gap", "Passes"], table)
    sys.exit(failed)
