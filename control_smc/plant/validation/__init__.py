"""Validation and conversion of the user's system and operating point."""
