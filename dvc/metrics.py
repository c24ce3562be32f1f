"""Gather each study's metrics.json into one file, for `dvc metrics show`.

That command rounds to five decimals, so a number that would lose its digits is written as text.
"""

import json
import sys
from pathlib import Path


def legible(number: float | None) -> float | str | None:
    return f"{number:.3g}" if number and abs(number) < 1e-3 else number


studies, target = map(Path, sys.argv[1:])
metrics: dict[str, object] = {"format_version": 1}
for path in sorted(studies.glob("*/metrics.json")):
    numbers = json.loads(path.read_bytes())
    metrics[path.parent.name] = {name: legible(x) for name, x in numbers.items() if name != "format_version"}
target.write_text(json.dumps(metrics, indent=1) + "\n", encoding="utf-8")
