"""Taking up a run that was stopped: when that can be, the checkpoint and its file, and the ledger of finished work."""
