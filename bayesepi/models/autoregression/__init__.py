"""An autoregression of weekly changes, pooled over regions."""
