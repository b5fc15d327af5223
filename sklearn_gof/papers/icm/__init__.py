"""Jiang and Tsyawo (2025): the chi-square ICM test, and the bootstrap tests that it rivals."""
