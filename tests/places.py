"""Folders that tests read. `SHARED` lies beside the checkout and may be absent."""

from pathlib import Path

TESTS = Path(__file__).resolve().parent
ROOT = TESTS.parent
SHARED = ROOT.parent / "shared"
