"""Logs and bags, the fields of messages, and the sample grid."""
