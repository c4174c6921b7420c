"""Versions, their manifests and the ledger of what was released."""
