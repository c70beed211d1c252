"""The stages that `pipeline.py` takes a plane through."""
