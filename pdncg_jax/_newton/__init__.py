"""The one Newton step, the local models it reads and its preconditioners."""
