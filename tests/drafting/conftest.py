import pytest

from tests.drafting.drafts import init_and_analyze, lines_of


@pytest.fixture
def tried(cli, save, tmp_path):
    """Drafts a config from files, given as paths or as rows by name, and analyzes them with it."""

    def run(*paths, options=(), **rows_by_name):
        files = [save(lines_of(rows), f"{name}.jsonl") for name, rows in rows_by_name.items()]
        return init_and_analyze(cli, tmp_path, *paths, *files, options=options)

    return run
