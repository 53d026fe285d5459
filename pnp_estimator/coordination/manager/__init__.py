"""The manager as a state machine: messages and time in; messages, processes and writes out."""
