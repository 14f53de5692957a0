import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.database import DirectoryBasedExampleDatabase

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
# `pytest --hypothesis-profile thorough` searches afresh each time, and remembers what failed.
settings.register_profile(
    "thorough",
    settings.get_profile("quick"),
    derandomize=False,
    max_examples=500,
    database=DirectoryBasedExampleDatabase(Path(__file__).parents[1] / ".hypothesis" / "examples"),
    print_blob=True,
)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """A test that states its own number of examples grows with the profile too."""
    growth = settings().max_examples // settings.get_profile("quick").max_examples
    for test in {getattr(item, "function", None) for item in items} if growth > 1 else ():
        own = getattr(test, "_hypothesis_internal_use_settings", settings())
        if own.max_examples != settings().max_examples:
            more = settings(own, max_examples=growth * own.max_examples)
            test._hypothesis_internal_use_settings = more


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets; a test that asks for it is skipped without it."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("FGNAV_DATA", default))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; point FGNAV_DATA at them")
    return folder


@pytest.fixture
def fgnav(capsys):
    """Runs the command line in this process; gives the exit code, stdout and stderr."""
    from fgnav.cli import main

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code, *capsys.readouterr())

    return run
