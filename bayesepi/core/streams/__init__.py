"""Streams: observation models, which turn an epidemic's latent states into columns of data."""
