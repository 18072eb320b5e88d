"""The running processes, their messages, the run record and the adapters."""
