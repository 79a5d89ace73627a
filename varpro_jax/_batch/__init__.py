"""Running many fits together: in vector lanes, in chunks, and on data that stay where they are."""
