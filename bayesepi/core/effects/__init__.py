"""Effects: the reasons for which transmission changes. Each adds a term to its log."""
