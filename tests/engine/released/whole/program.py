import json
import sys
from pathlib import Path

from decay import level

k = float(Path(sys.argv[1]).read_text().split()[-1])
a, b = level(k, 1), level(k, 2)
Path("out.csv").write_text(f"made by a test\nsite;t;h\nx;1;{a}\nx;2;{b}\ny;1;0\n")
Path("out.json").write_text(json.dumps({"wells": [{"t": 1, "h": a}, {"t": 2, "h": b}]}))
Path("out.txt").write_text(f"{a}\nh = {b}\n")
print(f"peak = {a}")
