"""Between a fit and its questions: the estimates of contrasts, and two ways to judge them."""
