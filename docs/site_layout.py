"""A MkDocs hook that gives the site the repository's layout.

So the README is the home page, and a relative link works both there and in a clone.
"""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_BESIDE_THE_DOCS = ("README.md", "CONTRIBUTING.md", "CITATION.cff", "LICENSE", "examples/*.*")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    docs = Path(config.docs_dir)
    root = docs.parent
    own = [file for file in files if file.src_dir == config.docs_dir]
    paths = [docs / file.src_path for file in own if not file.src_uri.endswith((".py", ".pyc"))]
    paths += [path for pattern in _BESIDE_THE_DOCS for path in sorted(root.glob(pattern))]
    moved = [
        File(str(path.relative_to(root)), str(root), config.site_dir, config.use_directory_urls)
        for path in paths
    ]
    return Files([*(file for file in files if file not in own), *moved])
