"""Engines that find a posterior or an optimum. They know no model family."""
