"""Tidies the entries that Sphinx makes from docstrings, and links each public name to its entry."""

import inspect
import re

from docutils import nodes
from sphinx.util.nodes import make_refnode

# Unless they are written with `fs.`, these are fields of a result, and not the functions.
ALSO_FIELDS = ("secrecy_rate", "redundancy_rate", "secrecy_bound")


def skip_foreign(app, what, name, member, skip, options):
    """What Keras and Python add to our classes, such as the fields that a docstring describes."""
    function = getattr(member, "fget", getattr(member, "func", member))
    return skip or not (getattr(function, "__module__", None) or "").startswith("finsec_sionna")


def public_signature(app, what, name, thing, options, signature, returns):
    """Without private arguments, and none for a result, which users do not construct."""
    if what != "class":
        return None
    if "Attributes:" in thing.__doc__ and thing.__name__ != "WiretapLink":
        return "", None
    arguments = list(inspect.signature(thing.__init__).parameters.values())[1:]
    public = [p.replace(annotation=p.empty) for p in arguments if not p.name.startswith("_")]
    return str(inspect.Signature(public)), None


def link_names(app, tree, page):
    entries = app.env.domains["py"].objects
    by_name = {
        name.split(".")[-1]: entry
        for name, entry in entries.items()
        if entry.objtype in ("class", "function") and not entry.aliased
    }
    for code in list(tree.findall(nodes.literal)):
        name = re.sub(r"^(fs|layers)\.", "", code.astext())
        is_plain = not isinstance(code.parent, nodes.reference | nodes.title)
        if is_plain and name in by_name and code.astext() not in ALSO_FIELDS:
            entry = by_name[name]
            link = make_refnode(app.builder, page, entry.docname, entry.node_id, code.deepcopy())
            code.replace_self(link)


def setup(app):
    app.connect("autodoc-skip-member", skip_foreign)
    app.connect("autodoc-process-signature", public_signature)
    app.connect("doctree-resolved", link_names)
