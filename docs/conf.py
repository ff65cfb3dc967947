"""The site that `make docs` builds: these pages, and a reference from the docstrings."""

import re
from importlib.metadata import version as installed_version

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

import mcbrl_models
import mcbrl_ppl

project = "mcbrl-ppl"
release = installed_version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"{project} {release}"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["site"], ["site.css"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: a quote may be part of a label

default_role = "literal"  # docstrings quote code as Markdown does
add_module_names = False
autodoc_default_options = {"members": True, "imported-members": True}
# `Plan` and the worlds get members from private classes. Those of built-in types are left out.
autodoc_default_options["inherited-members"] = "object,tuple,BaseException,Agent"
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False

PUBLIC = {name: module.__name__ for module in (mcbrl_models, mcbrl_ppl) for name in module.__all__}


def link_public_names(app: Sphinx, tree: nodes.document) -> None:
    """`plan` and `plan(model)` lead to the reference, with no markup in the plain pages."""
    for code in list(tree.findall(nodes.literal)):
        found = re.fullmatch(r"(?:mc\.)?(\w+)(?:\(.*\))?", code.astext())
        is_linked = isinstance(code.parent, nodes.reference | addnodes.pending_xref | nodes.title)
        if found and found[1] in PUBLIC and not is_linked:
            target = f"{PUBLIC[found[1]]}.{found[1]}"
            link = addnodes.pending_xref("", refdomain="py", reftype="obj", reftarget=target)
            code.replace_self(link)
            link += code


def hide_private_signature(app, what, name, thing, options, signature, returned):
    """Results are made by functions, so their constructors are no part of the interface."""
    is_made = what == "class" and ("_record" in (signature or "") or name.endswith(".Advice"))
    return ("", None) if is_made else None


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", link_public_names)
    app.connect("autodoc-process-signature", hide_private_signature)
