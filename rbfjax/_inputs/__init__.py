"""What users pass, checked once: arrays, labels, dates, options and the problem they pose."""
