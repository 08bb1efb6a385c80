"""Sphinx configuration."""

import inspect
import os
import sys
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from numpydoc.xref import DEFAULT_LINKS
from scipy.sparse.linalg import LinearOperator

import trsub
import trsub.solvers.obs
import trsub.testing
from trsub.storage.pickles import PUBLIC_NAMES

# The distributed tutorial starts MPI, which should stay on loopback.
for variable in ("UCX_NET_DEVICES", "FI_TCP_IFACE", "FI_SOCKETS_IFACE"):
    os.environ.setdefault(variable, "lo")

# The public name of each class, to which a parameter's type is linked.
CLASSES = {name: f"{module}.{name}" for module, name in PUBLIC_NAMES.values()}

# A class's page lists these last, since only a subclass needs them.
HOOKS = [
    *("admits", "correction", "default_gamma", "descent_gamma", "needs_positive_gamma"),
    *("find_step", "refusal", "distributed", "array_api"),
]
GALLERY = ("subproblems", "minimizing", "fitting", "inversion", "networks", "extending")

project = "trsub"
release = trsub.__version__
html_title = f"trsub {release}"
html_theme = "furo"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.extlinks",
    "sphinx.ext.viewcode",
    "myst_parser",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
extlinks = {"doi": ("https://doi.org/%s", "doi:%s")}
html_math_renderer = "mathml"
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_member_order = "bysource"
autosummary_context = {"HOOKS": HOOKS}
numpydoc_show_class_members = False
numpydoc_xref_param_type = True
# Only our own types are linked, since those of other libraries would need a network.
numpydoc_xref_aliases = {word: word for word in DEFAULT_LINKS} | CLASSES
numpydoc_xref_ignore = "all"
sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "gallery",
    "subsection_order": [f"../tutorials/{group}" for group in GALLERY],
    "within_subsection_order": "FileNameSortKey",
    "thumbnail_size": (640, 400),
    "remove_config_comments": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "abort_on_example_error": True,
    "capture_repr": (),
}


def _signature(app: Any, what: str, name: str, thing: Any, *rest: Any) -> Any:
    """Show a class's own arguments, where SciPy's or a mock's ``__new__`` hides them."""
    is_operator = what == "class" and issubclass(thing, LinearOperator)
    if not (is_operator or name == "trsub.torch.TrustRegion"):
        return None
    given = list(inspect.signature(thing.__init__).parameters.values())[1:]
    plain = [parameter.replace(annotation=parameter.empty) for parameter in given]
    return str(inspect.Signature(plain)), None


def _public_base(app: Any, name: str, thing: Any, options: Any, bases: Any) -> None:
    """Show the nearest base class that a user can import."""
    bases[:] = [
        kind
        for kind in thing.__mro__[1:]
        if kind in PUBLIC_NAMES or not kind.__module__.startswith("trsub.")
    ][:1]


def _defining_module(app: Any, module: str, name: str) -> str | None:
    """Return the module that has a function's source, which its ``__module__`` hides."""
    thing = getattr(sys.modules.get(module), name, None)
    if not inspect.isfunction(thing):
        return None
    return inspect.unwrap(thing).__globals__["__name__"]


def _mathml(translator: Any, node: Any) -> None:
    """Write a formula as MathML, which browsers draw without a script or a network."""
    is_block = isinstance(node, nodes.math_block)
    translator.body.append(tex2mathml(node.astext(), as_block=is_block))
    raise nodes.SkipNode


def setup(app: Any) -> None:
    """Register the hooks."""
    app.connect("autodoc-process-signature", _signature, priority=100)
    app.connect("autodoc-process-bases", _public_base)
    app.connect("viewcode-follow-imported", _defining_module)
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
