"""Models that are fitted apart, and forecast together."""

from bayesepi.models.ensemble.model import Ensemble

__all__ = ["Ensemble"]
