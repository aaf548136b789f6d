"""Damage sample files at random for some seconds, under a memory cap. Each must load, or be refused by name."""

import io
import json
import random
import resource
import sys
import tempfile
import time
import warnings
import zipfile
from pathlib import Path

import numpy as np
import psutil

import qsuper as qs

TOKENS = [
    b'"',
    b",",
    b"\n",
    b"\0",
    b"-",
    b"9" * 30,
    b"1e999",
    b"null",
    b"[",
    b"{}",
    b"[]",
    b"\xff\xfe",
    b"NaN",
    b"X+" * 20,
]
ARRAYS = [np.array(entry) for entry in (0, -1.5, "Fit", "Dataset", [], [[]], ["X"], [[9, -9]], np.nan, [True], [1j])]
RECORD = {"counts": {"01": 5, "0x2": 7}, "metadata": {"p_idx": [0, 5], "m_idx": [1, 2], "clbits": [0, 1]}}
BITS = {"bits": {"__type__": "BitArray", "__value__": {"array": [[1], [2], [2]], "num_bits": 2}}}
PUB = {
    "data": {"field_names": ["bits"], "shape": [], "fields": BITS},
    "metadata": {"circuit_metadata": RECORD["metadata"]},
}
BATCH = {"composite_index": [0], "composite_clbits": [[0, 1]], "composite_metadata": [RECORD["metadata"]]}
TEXTS = {
    ".csv": b"prep,basis,outcome,count\nZ+ X-,XZ,00,1407\nY+ Z-,YY,10,25\n",
    ".tsv": b"prep\tbasis\trole\tshots\t0\t1\tnote\nH\tDA\tgate\t20\t7\t9\ta\n1\tZ\tcalibration\t9\t1\t8\tb\n",
    ".txt": json.dumps(
        {"__type__": "PrimitiveResult", "__value__": {"pub_results": [PUB, {"counts": {"11": 3}, "metadata": BATCH}]}}
    ).encode(),
    ".json": json.dumps([RECORD] * 2).encode(),
}


def damaged(rng, raw):
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(min(len(raw), rng.choice([150, 10**6])) + 1)
        raw = raw[:start] + rng.choice([b"", rng.randbytes(1), rng.choice(TOKENS)]) + raw[start + rng.randint(0, 4) :]
    return raw


def with_damaged_member(rng, path):
    """The checksums stay valid, so that the damage reaches the checks behind them."""
    out, other = io.BytesIO(), io.BytesIO()
    np.save(other, rng.choice(ARRAYS))
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(out, "w") as target:
        victim = rng.choice(source.namelist())
        for name in source.namelist():
            raw = source.read(name)
            target.writestr(name, rng.choice([damaged(rng, raw), other.getvalue()]) if name == victim else raw)
    return out.getvalue()


def main(duration):
    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**30,) * 2)
    rng, archives = random.Random(0), sorted(Path(__file__).with_name("fixtures").glob("*.npz"))
    loaded, refused, end = 0, 0, time.monotonic() + duration
    with tempfile.TemporaryDirectory() as folder:
        while time.monotonic() < end:
            path, archive = Path(folder, "sample" + rng.choice([*TEXTS, ".npz", ".npz"])), rng.choice(archives)
            raw = damaged(rng, TEXTS.get(path.suffix) or archive.read_bytes())
            path.write_bytes(with_damaged_member(rng, archive) if path.suffix == ".npz" and rng.random() < 0.7 else raw)
            try:
                repr(qs.load(path))
                loaded += 1
            except ValueError as error:
                if str(path) not in str(error):
                    raise
                refused += 1
    print(f"{loaded} loaded, {refused} refused")


if __name__ == "__main__":
    main(float(sys.argv[1]))
