"""Design pipeline: from a validated request to a verified surface and controller."""
