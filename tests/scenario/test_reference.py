import runpy
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"


def test_the_reference_describes_every_key_as_it_is_now():
    page = runpy.run_path(str(DOCS / "update_scenario.py"))["render"]()  # refuses a bare key
    assert page == (DOCS / "scenario.md").read_text("utf-8"), "run python docs/update_scenario.py"
