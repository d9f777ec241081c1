"""From a user's array and options to a labelled fit."""
