"""What steers the Newton steps on one problem: their smoothing, their polish and their end."""
