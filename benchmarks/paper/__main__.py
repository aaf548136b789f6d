"""Rerun the paper's two tables and four figures. Tables are printed, and figures written as PNG."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from tqdm import tqdm

from benchmarks.paper.experiments import EXPERIMENTS
from benchmarks.paper.trials import trial


def run(pool, bar, arguments, settings, trials):
    trials = 1 if arguments.quick else arguments.trials or trials
    futures = {setting: [pool.submit(trial, setting, seed) for seed in range(trials)] for setting in settings}
    results = {}
    for setting, pending in futures.items():
        found = [future.result() for future in pending]
        results[setting] = {quantity: np.array([one[quantity] for one in found]) for quantity in found[0]}
        bar.update(trials)
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few small points, one trial each")
    parser.add_argument("--trials", type=int, help="trials for every point; the paper has 10 or 20")
    parser.add_argument("--output", type=Path, default=Path("build/paper"), help="the folder for the figures")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor() as pool:
        for experiment in EXPERIMENTS:
            with tqdm(desc=experiment.__name__, unit=" fits", mininterval=2) as bar:
                text, figure = experiment(partial(run, pool, bar, arguments), arguments.quick)
            print(text, flush=True)
            if figure is not None:
                figure.savefig(arguments.output / f"{experiment.__name__.replace('_', '-')}.png", dpi=90)


if __name__ == "__main__":
    main()
