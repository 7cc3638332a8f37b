"""Which columns a name stands for, what they hold, and which are transported."""
