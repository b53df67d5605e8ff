"""Where the tests find their files."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT / "tests" / "data"
MESHES, CHECKPOINTS = DATA / "meshes", DATA / "checkpoints"
