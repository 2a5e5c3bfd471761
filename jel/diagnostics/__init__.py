"""Where a method cannot work or is known to mislead."""
