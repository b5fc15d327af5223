"""The older tests of a binary model, against which the papers measure their own."""
