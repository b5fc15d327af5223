"""How well models predict: their losses, the differences between them, and measures of fit."""
