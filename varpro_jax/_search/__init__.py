"""The search for a start: candidates from the data, judged and improved in bulk."""
