import argparse
import sys
from pathlib import Path

import pandas as pd

import socfw

from . import beyond, paper

_TIE = 1e-12  # a smaller difference between two methods is rounding


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m problems.figures", description="Write the figures and their tables."
    )
    parser.add_argument("--output", type=Path, default=Path("figures"), help="folder to write to (default: figures)")
    parser.add_argument("--sets", type=int, default=100_000, help="sample sets for Figures 1 to 5 (default: 100000)")
    parser.add_argument(
        "--replications", type=int, default=200, help="sample sets for the four-method studies; 0 skips them"
    )
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.sets < 2 or options.replications < 0 or options.seed < 0:
        parser.error("--sets must be at least 2; --replications and --seed must not be negative")
    try:
        options.output.mkdir(parents=True, exist_ok=True)
        tables = [paper.performance(options.output, number, options.sets, options.seed) for number in range(1, 6)]
        pd.concat(tables).to_csv(options.output / "expected_performance.csv", index=False, float_format="%.7g")
        for number, table in enumerate(tables, 1):
            ahead = table.n_samples[table.sdp_minus_mpc < -1.96 * table.difference_se - _TIE].tolist()
            print(f"Figure {number}, {table.distribution[0]}: MPC is ahead for N in {ahead or 'none'}")
        paper.difference_map(options.output)
        paper.patience(options.output)
        if options.replications:
            for name, verdict in beyond.four_methods(options.output, options.replications, options.seed).items():
                print(f"{name}: {verdict}")
    except (OSError, socfw.SocfwError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    main()
