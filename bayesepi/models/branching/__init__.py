"""The branching process of small outbreaks."""
