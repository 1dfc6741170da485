"""Bayesian optimal electrode placement for electrical impedance tomography of the head.

The names in `__all__` are the public API, and `__init__.pyi` lists them. Everything else in the
package is internal, and may change in any release. Each name is loaded on first use, so importing
starts no MPI.
"""

import lazy_loader

__version__ = "0.2.0"
__getattr__, _, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ += ["__version__"]
__dir__ = __all__.copy
