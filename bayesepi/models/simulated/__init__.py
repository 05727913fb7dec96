"""Models that are known only by running them: MLSim, and a user's own simulator."""
