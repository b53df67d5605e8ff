"""Running the command in processes of its own."""

import os
import subprocess
import sys

COMMAND = [sys.executable, "-m", "fcn_fem"]

# This process has started MPI, and a child must not take itself for one of its ranks.
ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("OMPI_", "PMIX_", "PMI_", "OPAL_")) or "ALLOW" in name
} | {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def launch(home, *words, ranks=1, command=COMMAND):
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    return subprocess.run(
        [*launcher, *command, *words],
        cwd=home,
        env=ENVIRONMENT,
        capture_output=True,
        encoding="utf-8",
        timeout=200,
    )


def succeed(home, *words, **options):
    done = launch(home, *words, **options)
    assert done.returncode == 0 and "warning" not in done.stderr.lower(), done.stderr
    return done.stdout


def is_picture(path):
    return path.read_bytes().startswith(b"\x89PNG")
