"""The bias in each region."""

import textwrap
from dataclasses import dataclass
from typing import Any, Protocol

from ...audit.region import Region, region_without_rows
from ...core.inputs import check_real
from ...core.settings import Settings
from ...diagnosis.diagnosis import Diagnosis
from ..words import region_label
from .base import RED, Display, plain


class _HasRegions(Protocol):
    @property
    def regions(self) -> list[Region]: ...

    @property
    def alpha(self) -> float: ...


@dataclass(eq=False, repr=False)
class RegionDisplay(Display):
    """Each region's bias, with an interval that allows for the search.

    Parameters
    ----------
    regions : list of Region
    alpha : float, default=0.05

    Attributes
    ----------
    ax_, figure_, line_ : matplotlib objects

    Examples
    --------
    >>> from sklearn_gof import RegionDisplay
    >>> from sklearn_gof.datasets import make_propensity_score
    >>> X, y = make_propensity_score(3, 1000, random_state=0)
    >>> len(RegionDisplay.from_estimator(None, X, y, random_state=0).regions) > 0
    True
    """

    _legend = False

    regions: list[Region]
    alpha: float = 0.05

    @classmethod
    def from_report(cls, report: _HasRegions, *, ax: Any = None, **style: Any) -> "RegionDisplay":
        """Draw the regions of :func:`check_specification` or :func:`check_predictions`."""
        return cls(report.regions, report.alpha).plot(ax, **style)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        y: Any = None,
        *,
        alpha: float = 0.05,
        groups: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        freq_weight: Any = None,
        time: Any = None,
        coords: Any = None,
        random_state: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> "RegionDisplay":
        """Search for regions and draw them. The arguments are those of ``check_specification``."""
        check_real("alpha", alpha, 0, 1)
        metadata = dict(
            groups=groups,
            sample_weight=sample_weight,
            offset=offset,
            freq_weight=freq_weight,
            time=time,
            coords=coords,
        )
        subject = Diagnosis.of(estimator, X, y, Settings.of(random_state), **metadata)
        return cls(subject.regions.regions(alpha), alpha).plot(ax, **style)

    def _without_rows(self) -> "RegionDisplay":
        return RegionDisplay(list(map(region_without_rows, self.regions)), self.alpha)

    def _draw(self, ax: Any, **style: Any) -> None:
        regions, places = self.regions, range(len(self.regions))
        labels = []
        for region in regions:
            lines = textwrap.wrap(region_label(region), 34, max_lines=3, placeholder=" …")
            labels.append(plain("\n".join(lines)))
            ax.annotate(
                f"{region.share:.1%} of rows",
                (region.bias, len(labels) - 1),
                (0, 6),
                textcoords="offset points",
                ha="center",
                fontsize="x-small",
            )
        ax.axvline(0, color="0.5", linewidth=0.8)
        ax.hlines(places, [r.interval[0] for r in regions], [r.interval[1] for r in regions], "0.4")
        style = {"color": RED, "marker": "o", "linestyle": "", **style}
        (self.line_,) = ax.plot([r.bias for r in regions], places, **style)
        ax.set_yticks(places, labels, fontsize="small")
        ax.set_ylim(max(len(regions), 1) - 0.4, -0.6)
        ax.margins(x=0.15)
        what = (
            "coverage − overall"
            if regions and regions[0].below is not None
            else "observed − predicted"
        )
        ax.set_xlabel(f"{what} ({1 - self.alpha:.0%} intervals)")
        ax.set_title("Regions" if regions else "No region is off beyond chance")
