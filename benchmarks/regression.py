"""Build a git revision, take turns with it on the benchmark cases, and fail if this checkout is clearly worse."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import table

ROOT = Path(__file__).resolve().parents[1]
LAST_RELEASE = "d134300"
TURNS, FURTHER_TURNS = 3, 4  # a busy machine only ever slows a case, so each side's best turn counts
# A factor and an offset for each figure. The passes do not vary with the machine.
ALLOWED = {"seconds": (1.2, 0.0), "mebibytes": (1.3, 1.0), "passes": (1.1, 3.0), "error": (1.3, 0.0)}


def git(*arguments):
    done = subprocess.run(["git", "-C", ROOT, *arguments], capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"git {' '.join(arguments)} failed: {done.stderr.strip()}\nName a revision that this clone has.")
    return done.stdout


def built(revision):
    """The folder of that revision's package. It is built once, and runs on this environment's NumPy and SciPy."""
    commit = git("rev-parse", "--verify", f"{revision}^{{commit}}").strip()
    if not (folder := ROOT / ".benchmarks" / commit).exists():
        print(f"Building {revision} ...", flush=True)
        install = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", folder]
        subprocess.run([*install, f"git+{ROOT.as_uri()}@{commit}"], check=True)
    return folder


class Side:
    """One package, with today's cases. Kernels have no public interface, so each revision calls its own."""

    def __init__(self, folder, revision=None):
        self.folder, self.package, self.best = folder, ROOT if revision is None else built(revision), {}
        shutil.copytree(ROOT / "benchmarks", folder / "benchmarks")
        if revision is not None:
            (folder / "benchmarks" / "kernels.py").write_text(git("show", f"{revision}:benchmarks/kernels.py"))

    def take_turn(self, selection, names=()):
        chosen = [f"benchmarks/test_speed.py::test_{name}" for name in names] or ["benchmarks/test_speed.py"]
        command = [sys.executable, "-m", "pytest", "-q", *chosen, "-k", selection, "--benchmark-json=results.json"]
        environment = os.environ | {"PYTHONPATH": str(self.package)}
        done = subprocess.run(command, cwd=self.folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"The cases failed with the package in {self.package}:\n{done.stdout}{done.stderr}")
        for case in json.loads((self.folder / "results.json").read_text() or "{}").get("benchmarks", ()):
            name, figures = case["name"].removeprefix("test_"), case["extra_info"] | {"seconds": case["stats"]["min"]}
            self.best[name] = min(self.best.get(name, figures), figures, key=lambda turn: turn["seconds"])


def regressions(new, old):
    """What got worse in each case. The plain-NumPy cases are there for comparison, and are not judged."""
    return [
        (name, f"{key} {figures[key]:.3g}, against {old[name][key]:.3g}")
        for name, figures in new.items()
        for key, (factor, offset) in ALLOWED.items()
        if key in old.get(name, ()) and "numpy" not in name and figures[key] > factor * old[name][key] + offset
    ]


def report(new, old):
    rows = []
    for name, figures in new.items():
        gain = f"{old[name]['seconds'] / figures['seconds']:.2f}" if name in old else "new"
        rows.append([name, gain, *(f"{figures[key]:.3g}" if key in figures else "" for key in ALLOWED)])
    return table(["case", "times faster", *ALLOWED], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default=LAST_RELEASE, metavar="REVISION", help="by default the last release")
    parser.add_argument("-k", default="", help="select cases, as in pytest")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        old, new = Side(Path(scratch, "old"), arguments.against), Side(Path(scratch, "new"))
        for turn in range(TURNS + FURTHER_TURNS):
            suspects = sorted({name for name, _ in regressions(new.best, old.best)})
            if turn >= TURNS and not suspects:
                break
            for side in (old, new):
                side.take_turn(arguments.k, suspects if turn >= TURNS else ())
    print(report(new.best, old.best))
    if worse := regressions(new.best, old.best):
        sys.exit(f"Worse than {arguments.against}:\n" + "\n".join(f"{name}: {what}" for name, what in worse))


if __name__ == "__main__":
    main()
