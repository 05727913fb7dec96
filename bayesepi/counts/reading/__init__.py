"""From a file or table, in any supported layout, to a counts Dataset."""
