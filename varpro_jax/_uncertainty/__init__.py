"""What is asked of a finished fit: errors, bands, profiles, the bootstrap and the summary."""
