"""What can be learnt from where the points lie: neighbours, repeats and spacing."""
