"""Checkpoints of formats 1 and 2, read as today's. Only here are headers and records plain JSON."""
