"""Controllers as C source, and the controller that runs such source in the Simulator.

`export_search` and `export_law` return the files that a `Controller.export` hands back.
"""

import hybridctl as hc
from hybridctl_c._compiled import Compiled
from hybridctl_c._folder import export_law, export_search

__all__ = ["Compiled", "export_law", "export_search"]


@hc.hookimpl
def hybridctl_controllers() -> list[type[hc.Controller]]:
    """Offer this package's controllers."""
    return [Compiled]
