"""Speed, accuracy and coverage: the measurements that are too long or too noisy for the tests."""
