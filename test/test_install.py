"""The wheel, the sdist and a git URL each install outside the checkout, and run the README's examples."""

import re
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*command, cwd):
    done = subprocess.run([str(part) for part in command], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def source(kind, folder):
    """What pip is given. It is made from a copy, so that no build touches the checkout."""
    if kind == "git":
        return f"git+{ROOT.as_uri()}"
    for name in run("git", "ls-files", cwd=ROOT).splitlines():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    run(sys.executable, "-m", "build", f"--{kind}", cwd=folder)
    return next((folder / "dist").iterdir())


@pytest.mark.parametrize("kind", ["wheel", "sdist", "git"])
def test_it_installs_and_runs_the_readme(kind, tmp_path):
    venv.create(tmp_path / "env")
    python, packages = tmp_path / "env" / "bin" / "python", next((tmp_path / "env").glob("lib/*/site-packages"))
    install = (sys.executable, "-m", "pip", "--python", python, "install", "--no-deps")
    run(*install, source(kind, tmp_path / "copy"), cwd=tmp_path)
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))  # they would take minutes to install
    examples = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S))
    assert run(python, "-c", examples + "\nprint(pw.__file__)", cwd=tmp_path).splitlines()[-1].startswith(str(packages))
    assert (packages / "gpytorch_pathwise" / "py.typed").exists() and list(packages.glob("*.dist-info/**/LICENSE"))
