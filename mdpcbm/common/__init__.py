"""Helpers that every layer may use. They know neither maintenance nor MDPs."""
