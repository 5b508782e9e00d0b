"""What calls the engine many times."""
