"""What both engines use: one sweep, on weights and in the log domain, and the entropy of beliefs."""
