"""A sampler outside the package: it writes N(1, 1) draws, in bursts that end in mid-line.

python csv_sampler.py FILE DRAWS [STATUS]
"""

import os
import random
import sys
import time
from pathlib import Path

path, count, status = sys.argv[1], int(sys.argv[2]), int(sys.argv[3]) if sys.argv[3:] else 0
Path("sampler.pid").write_text(str(os.getpid()))
rng = random.Random(0)
if path != "-":
    print("sampling", flush=True)
with sys.stdout if path == "-" else Path(path).open("w") as file:
    file.write("a")
    for number in range(count):
        file.write(f"\n{rng.gauss(1, 1)!r}")
        if number % 500 == 0:
            file.flush()
            time.sleep(0.002)
    file.write("\n")
sys.exit(status)
