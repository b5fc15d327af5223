"""The HTML page in headless Chromium."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from sklearn_gof import check_specification

BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
NAMES = [
    '<img src="x.png" onerror="window.hit=1">',
    "</li><script>window.hit=1</script>" + "w" * 60,
]
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --virtual-time-budget=5000 --dump-dom"
)
# A window cannot be as narrow as a phone, but a frame can.
FRAMES = """<!DOCTYPE html><body>{frames}<pre id="seen"></pre><script>
const all = [...document.querySelectorAll("iframe")];
onload = () => seen.textContent = JSON.stringify(all.map(f => {{
  const w = f.contentWindow, d = w.document, root = d.documentElement;
  return {{
    overflow: root.scrollWidth - root.clientWidth,
    requests: w.performance.getEntriesByType("resource").map(e => e.name),
    pictures: [...d.images].map(i => [i.src.slice(0, 5), i.naturalWidth, i.clientWidth]),
    colour: w.getComputedStyle(d.querySelector("dd")).color,
    filter: w.getComputedStyle(d.images[0]).filter,
    text: d.body.innerText, hit: w.hit || 0,
  }};
}}));</script>"""

pytestmark = pytest.mark.skipif(BROWSER is None, reason="no Chromium or Chrome is on the PATH")


def visit(page, folder, *flags):
    frames = (f'<iframe width="{w}" srcdoc="{html.escape(page)}"></iframe>' for w in (360, 1200))
    (path := folder / "frames.html").write_text(FRAMES.format(frames="".join(frames)), "utf-8")
    as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, *FLAGS.split(), *as_root, *flags, f"--user-data-dir={folder / 'profile'}"]
    run = subprocess.run([*command, path.as_uri()], capture_output=True, text=True, timeout=120)
    seen = re.search(r'<pre id="seen">(.+?)</pre>', run.stdout, re.DOTALL)
    assert seen, run.stderr
    return json.loads(html.unescape(seen[1]))


@pytest.mark.parametrize("dark", [False, True])
def test_the_page_on_a_phone_and_a_desk(dark, tmp_path, rng):
    X = pd.DataFrame(rng.standard_normal((400, 2)), columns=NAMES)
    y = np.square(X).sum(axis=1) + rng.standard_normal(400)
    page = check_specification(None, X, y, n_bootstrap=99, random_state=0).to_html()
    for seen in visit(page, tmp_path, *["--force-dark-mode"] * dark):
        assert (seen["overflow"], seen["requests"], seen["hit"]) == (0, [], 0)
        assert all(name in seen["text"] for name in NAMES)
        assert len(seen["pictures"]) >= 2
        for scheme, pixels, width in seen["pictures"]:
            assert scheme == "data:"
            assert pixels > width >= 300
        assert seen["colour"] == ("rgb(255, 255, 255)" if dark else "rgb(0, 0, 0)")
        assert ("invert" in seen["filter"]) == dark
