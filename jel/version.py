"""The version of jel."""

VERSION = "0.1.0"
