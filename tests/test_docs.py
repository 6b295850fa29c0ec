import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from nnngp.__main__ import main

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for block in EXAMPLES[page]:
        exec(compile(block, page, "exec"), names)
    plt.close("all")
    assert "nnngp" in names


def test_the_demo_scores_three_models_and_draws(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["nnngp", "--sites=1000", f"--output={tmp_path / 'a.png'}"])
    main()
    crps = {
        row[0]: float(row[2]) for row in map(str.split, capsys.readouterr().out.splitlines()[2:5])
    }
    assert crps["adaptive"] < crps["nngp"]
    assert plt.imread(tmp_path / "a.png").std() > 0.1
