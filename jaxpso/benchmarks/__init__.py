"""Test problems: the paper's 21, centred or moved, and the suites BBOB, CEC 2017 and CEC 2022."""
