"""Test problems: the paper's 21, centred or moved, and the BBOB suite."""
