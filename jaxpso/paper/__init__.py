"""The published figures, and the experiments that reproduce them."""
