"""One file for each library, named as it is imported, and loaded when its model is met."""
