"""A repaired model as one SQL expression."""

from .model import Schema, write_sql
