"""One whole run: start, warm up, sample, judge."""
