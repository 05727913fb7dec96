"""Installs outside the checkout: python -m tests.benchmarks.install PYTHON wheel|git [--lowest]

It installs the last commit into a new environment, and there runs the README's forecast and one of
the bundled provinces. `--lowest` takes each dependency at its lower bound.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

from tests.benchmarks.common import row

ROOT = Path(__file__).parents[2]
README = "env/bin/bayesepi forecast cases.csv --horizon 14 --out out"
PROVINCES = "env/bin/bayesepi forecast china-provinces --disease influenza --out provinces"
ABSENT = "import importlib.util as u; assert not any(map(u.find_spec, ['torch', 'dask']))"


def main(python, route, lowest=False):
    env = {k: v for k, v in os.environ.items() if not k.startswith(("BAYESEPI", "PYTHONPATH"))}
    with tempfile.TemporaryDirectory() as folder:

        def run(*command):
            subprocess.run(command, cwd=folder, env=env, check=True, stdout=subprocess.DEVNULL)

        wanted = [f"git+{ROOT.as_uri()}"]
        if route == "wheel":
            run("git", "clone", "-q", ROOT, "clone")
            # With no flags, it builds the sdist, and then the wheel from that.
            run(sys.executable, "-m", "build", "--outdir", "dist", "clone")
            wanted = list(Path(folder, "dist").glob("*.whl"))
        if lowest:
            project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
            wanted += [
                re.sub(r">=([\d.]+)[^;]*", r"==\1", d, count=1) for d in project["dependencies"]
            ]
        run(python, "-m", "venv", "env")
        run("env/bin/python", "-m", "pip", "install", "-q", *wanted)
        run("env/bin/python", "-c", ABSENT)
        run(*PROVINCES.split())
        shutil.copy(ROOT / "examples/cases.csv", folder)
        started = time.perf_counter()
        run(*README.split())
        files = sorted(own.name for own in Path(folder, "out").iterdir())
        row(python, route, "lowest" * lowest, time.perf_counter() - started, " ".join(files))


if __name__ == "__main__":
    main(*sys.argv[1:3], lowest="--lowest" in sys.argv)
