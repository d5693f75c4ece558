"""Runs: the model stage and the path stage, block by block, eagerly or traced."""
