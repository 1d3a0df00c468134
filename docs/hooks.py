"""Give MkDocs a page for each notebook, with its committed outputs."""

from pathlib import Path

from mkdocs.structure.files import File
from nbconvert import MarkdownExporter


def on_files(files, config):
    """Add each notebook to the site's files, as Markdown with its pictures."""
    for path in sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb")):
        resources = {"unique_key": path.stem}
        text, made = MarkdownExporter().from_filename(str(path), resources=resources)
        for name, content in {f"{path.stem}.md": text, **made["outputs"]}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files
