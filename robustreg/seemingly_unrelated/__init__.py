"""Seemingly unrelated estimation: the joint covariance of several fits, as in Stata's `suest`."""
