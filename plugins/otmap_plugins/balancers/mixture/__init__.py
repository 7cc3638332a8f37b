"""The populations of two samples: which correspond, and how much of each has a counterpart."""
