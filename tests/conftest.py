import sys

import pytest

# PETSc reads sys.argv on import, and would warn about pytest's flags.
arguments, sys.argv = sys.argv, sys.argv[:1]
import firedrake  # noqa: E402, F401

sys.argv = arguments
pytest.register_assert_rewrite("helpers")


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    """Run the command line in this process, in an empty folder: status, output, errors."""
    from nsctrl.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*words):
        capfd.readouterr()
        status = main([str(word) for word in words])
        return status, *capfd.readouterr()

    return run
