import re
from importlib.metadata import version
from pathlib import Path

import sbi_signature


def test_the_version_is_the_installed_one_and_the_changelogs_latest():
    changelog = (Path(__file__).parents[1] / "CHANGELOG.md").read_text(encoding="utf-8")
    latest = re.search(r"^## (.*)", changelog, re.M)[1]
    assert sbi_signature.__version__ == version("sbi_signature") == latest
