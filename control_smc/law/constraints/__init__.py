"""Input limits, rate limits, angle wrapping and the reference governor, which `pipeline` adds to a law."""
