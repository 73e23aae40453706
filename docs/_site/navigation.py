"""The site's menu, made from the lists of links in docs/index.md, which stays plain Markdown."""

import re

IN_A_LIST = r"^- \[.*?\]\((.*?)\)"


def add_menu(app, page, source):
    """A section without a list gets those of its pages that no list has."""
    if page != app.config.root_doc:
        return
    listed = re.findall(IN_A_LIST, source[0], re.MULTILINE)
    for section in source[0].split("\n## ")[1:]:
        caption = section.splitlines()[0]
        others = [link for link in re.findall(r"\]\((.*?)\)", section) if link not in listed]
        pages = "\n".join(re.findall(IN_A_LIST, section, re.MULTILINE) or others)
        source[0] += f"\n```{{toctree}}\n:caption: {caption}\n:hidden:\n\n{pages}\n```\n"


def setup(app):
    app.connect("source-read", add_menu)
