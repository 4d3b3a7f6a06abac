"""Control variates with mean zero, one kind to a file."""
