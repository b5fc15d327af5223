"""What is written to a pickle, and how the pickles of earlier releases are opened."""

from .format import FORMAT, Stored, load, stored_class, stored_tuple
from .former import serve_former_names

# Pickles name this function, so its address must not depend on the file that holds it.
load.__module__ = __name__
