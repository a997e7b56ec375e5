import gc
import os

import pytest

from nsctrl.cli.process import prepare_for_firedrake

pytest.register_assert_rewrite("helpers")
# Tests also compile kernels outside nsctrl's entry points, which save this time by themselves.
os.environ.setdefault("LOOPY_NO_CACHE", "1")
gc.set_threshold(20_000)


def pytest_collectstart():
    """PETSc would warn about pytest's flags."""
    prepare_for_firedrake()


@pytest.hookimpl(wrapper=True)
def pytest_cmdline_main(config):
    """The whole suite runs on two workers if pytest-xdist is there and -n is not given."""
    is_whole_suite = config.args_source == pytest.Config.ArgsSource.TESTPATHS
    is_worker = hasattr(config, "workerinput")
    if is_whole_suite and not is_worker and getattr(config.option, "numprocesses", 0) is None:
        config.option.numprocesses, config.option.dist = 2, "worksteal"
    return (yield)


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
