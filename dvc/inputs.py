"""Write for each study a digest of all that its results depend on.

The stages depend on these, not on the source folders, whose bytecode changes when a stage runs. A digest
follows the study's imports, and takes in the measured data if the study reads them.
"""

import argparse
import ast
import hashlib
import json
import runpy
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
STUDIES = ROOT / "experiments" / "studies"
DATA = ("csv", "tsv", "xml", "yaml")
PACKAGES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "numba", "llvmlite", "matplotlib", "pandas")


def imports(file: Path) -> set[Path]:
    """The library's modules that a file imports, with their packages."""
    names = []
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    paths = [name.split(".")[1:] for name in names if name.startswith("odesens.")]
    stems = {ROOT.joinpath(*parts[: end + 1]) for parts in paths for end in range(len(parts))}
    return {
        path for stem in stems for path in (stem.with_suffix(".py"), stem / "__init__.py") if path.is_file()
    }


def sources(start: set[Path], known: dict[Path, set[Path]]) -> set[Path]:
    found, waiting = set(), set(start)
    while waiting:
        found.add(file := waiting.pop())
        if file not in known:
            known[file] = imports(file)
        waiting |= known[file] - found
    return found


def digests(files: set[Path], base: Path) -> list[str]:
    return [
        f"{hashlib.sha256(f.read_bytes()).hexdigest()} {f.relative_to(base).as_posix()}"
        for f in sorted(files)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--data", type=Path, required=True)
    arguments, _ = parser.parse_known_args()
    installed = {package.name.lower(): package.version for package in metadata.distributions()}
    versions = [f"{name} {installed.get(name)}" for name in PACKAGES]
    data = arguments.data.expanduser()
    known: dict[Path, set[Path]] = {}
    found = {}
    for study in runpy.run_path(str(STUDIES / "__init__.py"))["STUDIES"]:
        files = sources({STUDIES / f"{study.replace('-', '_')}.py", STUDIES / "runner.py"}, known)
        lines = versions + digests(files | set(ROOT.glob("experiments/report/*.jinja")), ROOT)
        if any("context.data" in file.read_text(encoding="utf-8") for file in files):
            lines += digests({file for kind in DATA for file in data.rglob(f"*.{kind}")}, data)
        found[study] = hashlib.sha256("\n".join(lines).encode()).hexdigest()[:16]
    arguments.out.write_text(json.dumps(found, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
