"""``check_specification`` and ``OmnibusTest``: the verdict on a model's form, and the findings."""
