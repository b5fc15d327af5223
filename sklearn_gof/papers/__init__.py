"""The tests of the five papers, each under its own name, and the classical tests."""
