"""The re-derivation and the audit."""
