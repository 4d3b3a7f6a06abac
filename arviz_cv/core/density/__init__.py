"""What the values of the log density tell: stand-ins for it, separated modes, the evidence."""
