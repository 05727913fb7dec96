"""The bridge regression: forecast an indicator, and carry that forecast over to the counts."""
