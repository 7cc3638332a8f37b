"""The examples in the docstrings may write files, so each runs in an empty folder."""

import pytest


@pytest.fixture(autouse=True)
def empty_folder_for_examples(request, monkeypatch):
    if isinstance(request.node, pytest.DoctestItem):
        monkeypatch.chdir(request.getfixturevalue("tmp_path"))
