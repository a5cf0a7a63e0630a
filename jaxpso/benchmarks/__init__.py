"""The paper's 21 test problems, centred or moved."""
