"""The plain data that flows through the pipeline."""
