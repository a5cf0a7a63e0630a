"""Sweeps and tuning: plan the cells, batch and shard them, and store the rows."""
