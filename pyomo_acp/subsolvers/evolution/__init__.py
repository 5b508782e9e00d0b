"""An evolution strategy whose trials are ranked by a model, so that few of them need a call."""
