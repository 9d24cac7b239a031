"""Pictures of runs and of policies. Nothing here shows a window; matplotlib loads on first use."""

from hybridctl._plots.axes import legend_beside, new_axes
from hybridctl._plots.regions import plot_regions
from hybridctl._plots.runs import plot

__all__ = ["legend_beside", "new_axes", "plot", "plot_regions"]
