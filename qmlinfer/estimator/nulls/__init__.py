"""Whether maps agree with each other, and with a model."""
