"""What the values of the log density tell: stand-ins for it, and separated modes."""
