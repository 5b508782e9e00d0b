"""Find the Python blocks of a page, which the tests and the tutorial's pictures run."""

import re

BLOCK = re.compile(
    r"(?:<!-- (?:(?P<excuse>not run: [^\n]+)|needs: (?P<needs>\w+)) -->\n+)?"
    r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<printed>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)
