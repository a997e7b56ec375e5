"""The wrapper checks the platform before it builds, and says why it builds."""

import os
import subprocess
import sys

import pytest
from helpers import ROOT


@pytest.fixture
def wrapper(tmp_path):
    """Run it with some programs replaced by scripts. No build can begin: conda refuses."""

    def run(programs=None, **variables):
        (tmp_path / "bin").mkdir(exist_ok=True)
        scripts = {"micromamba": "echo no such package; exit 1"} | (programs or {})
        for name, script in scripts.items():
            (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
            (tmp_path / "bin" / name).chmod(0o755)
        path = os.pathsep.join([str(tmp_path / "bin"), os.defpath])
        env = {"PATH": path, "XDG_CACHE_HOME": str(tmp_path / "cache")} | variables
        done = subprocess.run(
            [ROOT / "ci/with-firedrake", "true"], env=env, capture_output=True, text=True
        )
        assert done.returncode == 1
        return done.stderr

    return run


@pytest.mark.parametrize(
    ("programs", "variables", "message"),
    [
        ({"uname": "echo Darwin"}, {}, "Linux only, and this is Darwin"),
        ({"getconf": "exit 1"}, {}, "glibc"),
        ({"df": "echo; echo disk 9 9 2097152"}, {}, "has 2 GB free"),
        ({}, {"NSCTRL_PETSC": "brew"}, "must be conda or source"),
        (
            {"python3": "exit 1", "dpkg-query": "exit 1", "apt-get": "exit 1"},
            {"NSCTRL_PETSC": "source"},
            "3.11 or later",
        ),
    ],
)
def test_an_unsuitable_platform_is_refused_first(wrapper, tmp_path, programs, variables, message):
    assert message in wrapper(programs, **variables) and not (tmp_path / "cache").exists()


@pytest.mark.parametrize(
    ("version", "reason"),
    [("2026.10.0", "-m pip install meshio\n"), ("2025.4.1", "has Firedrake 2025.4.1")],
)
def test_it_says_why_an_installed_firedrake_will_not_do(wrapper, tmp_path, version, reason):
    for name in ("firedrake", "ngsPETSc", "matplotlib", "vtk"):
        (folder := tmp_path / "site" / f"{name}-1.dist-info").mkdir(parents=True)
        (folder / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
    programs = {"python3": f'exec "{sys.executable}" -S "$@"', "df": "echo; echo d 9 9 99999999"}
    first, again = (wrapper(programs, PYTHONPATH=str(tmp_path / "site")) for _ in range(2))
    assert first.index(reason) < first.index("building Firedrake") < first.index("no such package")
    assert "NSCTRL_PETSC=source" in first and "carrying on with the unfinished build" in again
