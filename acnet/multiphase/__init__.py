"""An unbalanced grid as arrays, for the model and the searches. The check has its own."""
