"""The file from which a run resumes. docs/checkpoints.md gives its format."""
