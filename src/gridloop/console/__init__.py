"""The operator console: a web server over a running loop or a record, and its page."""
