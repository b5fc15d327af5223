"""The examples, and every Python block in the README and the manual, run."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
pytestmark = pytest.mark.manual
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    ROOT / "README.md",
    *sorted((ROOT / "docs").glob("*.md")),
    *sorted((ROOT / "docs" / "methods").glob("*.md")),
]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_pages(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(BLOCK.findall(page.read_text())), {"__name__": "example"})


def test_the_readme_shows_the_demo():
    assert (ROOT / "docs/gallery/cars.txt").read_text() in (ROOT / "README.md").read_text()


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("lalonde", r"effect of age.*linear logit +p = 0\.0[0-4].*age squared +p = 0\.[1-9]"),
        ("cars", r"Rejected.*year.*gain.*The repair.*year.*from 0\.8[0-4] to 0\.(8[7-9]|9)"),
        ("smoking", r"Weighted +3\.\d.*Robust +3\.\d.*does not matter"),
        ("training", r"cannot give the effect on everyone.*Robust +1,\d{3}.*gave 1,794"),
        ("insurance", r"Age is left out.*the mean: Not rejected.*distribution: Not rejected"),
        ("boosting", r"where .*too (low|high).*Exceeded"),
        ("conformal", r"Rejected.*for a nominal 90%.*where .*(carat|middle) >"),
        ("forecast", r"Rejected.*(season of one year|lag 12).*With a season: Not rejected"),
        ("panel", r"random effects are correlated with experience"),
        ("veteran", r"the effect of karno changes with time: it fades"),
        ("visits", r"overdispersion.*negative binomial"),
        ("cluster", r"(0\.\d+) on one worker, \1 on Dask"),
    ],
)
@pytest.mark.filterwarnings("ignore:::distributed")
def test_examples(script, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "docs" / "examples" / f"{script}.py"))["main"]()
    assert re.search(expected, capsys.readouterr().out, re.DOTALL)
