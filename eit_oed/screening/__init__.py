"""Bad values, channels and frames: found, named and left out."""
