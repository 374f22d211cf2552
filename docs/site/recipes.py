"""Runs the recipes in docs/figures, where they write their pictures."""

import os
import re
from pathlib import Path

if __name__ == "__main__":
    docs = Path(__file__).resolve().parents[1]
    os.chdir(docs / "figures")
    for page in sorted(docs.glob("recipe-*.md")):
        scope = {"__name__": "__docs__"}
        for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
            exec(block, scope)
