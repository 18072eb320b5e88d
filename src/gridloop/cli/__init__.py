"""The command line: it parses and prints."""

from gridloop.cli.app import main as main
