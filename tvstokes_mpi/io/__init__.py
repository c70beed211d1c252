"""Files: reading an input, writing an output, the formats of both, and what those three share."""
