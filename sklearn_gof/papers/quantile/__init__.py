"""Dai, Song and Yang (2024): the test of a quantile regression over a range of levels."""
