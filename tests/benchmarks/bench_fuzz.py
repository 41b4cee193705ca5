"""Mangle readings, study and plan files. Under a cap on time and memory, each gives a result or a clear error."""

import random
import resource
import signal
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import mdpcbm as cbm
from mdpcbm.cli.studies import load_study

ROOT = Path(__file__).parents[2]
SECONDS, BYTES = 10, 4 << 30
PIECES = [
    b"nan",
    b"inf",
    b"1e999",
    b"-1",
    b"0",
    b"9" * 400,
    b"null",
    b"true",
    b"[]",
    b"{}",
    b'"',
    b"\0",
    b"\xff",
    b",",
    b"\n",
]


def study(path):
    loaded = load_study(path, {})
    return loaded.problem(None), loaded.options, loaded.policies(), loaded.labels(None)


READERS = {
    ROOT / "examples/simulated_lasers.csv": cbm.read_readings,
    ROOT / "tests/stored/plan-version-1.json": lambda path: str(cbm.load_plan(path)),
    **{ROOT / f"examples/{name}.toml": study for name in ("lasers", "gearbox", "battery")},
}


def mangled(content, rng):
    for _ in range(rng.choice([1, 1, 2, 5])):
        at, source = rng.randrange(len(content) + 1), rng.randrange(len(content) + 1)
        piece = rng.choice([rng.choice(PIECES), content[source : source + rng.randrange(40)], b""])
        content = content[:at] + piece + content[at + rng.choice([0, 1, 3, 20]) :]
    return content


def too_slow(*_):
    raise TimeoutError(f"over {SECONDS} s")


def main(files=2000):
    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_AS, (BYTES, BYTES))
    signal.signal(signal.SIGALRM, too_slow)
    crashes = 0
    with tempfile.TemporaryDirectory() as folder:
        for sample, read in READERS.items():
            read(sample)
            path, outcomes = Path(folder, sample.name), Counter()
            for seed in range(files):
                path.write_bytes(mangled(sample.read_bytes(), random.Random(seed)))
                signal.alarm(SECONDS)
                try:
                    read(path)
                    outcomes["read"] += 1
                except Exception as error:
                    clear = isinstance(error, ValueError) and sample.name in str(error)
                    outcomes["refused" if clear else "crashed"] += 1
                    if not clear:
                        print(f"{sample.name}, seed {seed}: {error!r}"[:300])
                signal.alarm(0)
            print(f"{sample.name}: {dict(outcomes)}")
            crashes += outcomes["crashed"]
    return crashes


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
