"""A MkDocs hook. A link to a Python file of the repository works on GitHub; on the site it needs a page."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

_LINK = re.compile(r"\]\(\.\./([\w/]+)\.py\)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    linked = {name for page in files.documentation_pages() for name in _LINK.findall(page.content_string)}
    for name in sorted(linked):
        code = (Path(config.docs_dir).parent / f"{name}.py").read_text(encoding="utf-8")
        content = f"# `{name}.py`\n\n```python\n{code}```\n"
        files.append(File.generated(config, f"{name}.md", content=content, inclusion=InclusionLevel.NOT_IN_NAV))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    return _LINK.sub(r"](\1.md)", markdown)
