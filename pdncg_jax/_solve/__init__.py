"""The call itself: checks, the choice of route, the Result and its derivatives."""
