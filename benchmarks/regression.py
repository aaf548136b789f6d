"""Run the benchmark cases, and fail if one is clearly worse than the committed reference."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import table

HERE = Path(__file__).parent
CASES = HERE / "test_speed.py"
REFERENCE = HERE / "reference.json"
RETRIES = 3  # a busy machine only ever slows a case, so its best run counts
ALLOWED = {"ratio": (1.25, 0.0), "mebibytes": (1.3, 1.0), "error": (1.3, 0.0)}  # factor and offset


def run_cases(once, selection="", names=()):
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "results.json")
        chosen = [f"{CASES}::test_{name}" for name in names] or [str(CASES)]
        command = [sys.executable, "-m", "pytest", "-q", *chosen, "-k", selection]
        environment = os.environ | ({"QSUPER_BENCHMARK_ROUNDS": "1"} if once else {})
        subprocess.run([*command, f"--benchmark-json={output}", "--benchmark-quiet"], env=environment, check=True)
        cases = json.loads(output.read_text())["benchmarks"]
    results = {}
    for case in cases:
        figures, best = case["extra_info"], case["stats"]["min"]
        figures |= {"seconds": best, "ratio": best / figures.pop("yardstick")}
        results[case["name"].removeprefix("test_")] = {key: float(f"{value:.3g}") for key, value in figures.items()}
    return results


def regressions(results, reference, judge_time=True):
    """The plain-NumPy cases are there for comparison, and are not judged."""
    return [
        f"{name}: {key} is {figures[key]:.3g}, against {reference[name][key]:.3g}"
        for name, figures in results.items()
        for key, (factor, offset) in ALLOWED.items()
        if key in reference.get(name, ()) and "numpy" not in name and (judge_time or key != "ratio")
        if figures[key] > factor * reference[name][key] + offset
    ]


def retry_slow_cases(results, reference):
    for _ in range(RETRIES):
        if slow := [name for name, figures in results.items() if regressions({name: figures}, reference)]:
            for name, figures in run_cases(False, names=slow).items():
                results[name] = min(results[name], figures, key=lambda run: run["ratio"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--once", action="store_true", help="one round each; judge memory and error but not time")
    parser.add_argument("--update", action="store_true", help="make this run the reference")
    parser.add_argument("-k", default="", help="select cases, as in pytest")
    arguments = parser.parse_args()
    results = run_cases(arguments.once, arguments.k)
    reference = json.loads(REFERENCE.read_text()) if REFERENCE.exists() else {}
    if not (arguments.once or arguments.update):
        retry_slow_cases(results, reference)
    columns = ["seconds", "ratio", "mebibytes", "error"]
    print(table(["case", *columns], [[name, *(row.get(key, "") for key in columns)] for name, row in results.items()]))
    if arguments.update:
        REFERENCE.write_text(json.dumps(reference | results, indent=1) + "\n")
    elif worse := regressions(results, reference, not arguments.once):
        sys.exit("Worse than the reference:\n" + "\n".join(worse))


if __name__ == "__main__":
    main()
